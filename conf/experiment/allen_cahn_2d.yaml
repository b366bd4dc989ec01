# @package _global_
defaults:
  - override /task: simulate
  - override /problem: allen_cahn_2d
modes: 128
steps: 256
paths: 4
quadrature: collocation
task:
  saves: 32
  functionals:
    energy: epsilon^2/2*(dx(u)^2 + dy(u)^2) + (1 - u^2)^2/4
