# @package _global_
defaults:
  - override /task: simulate
  - override /problem: cahn_hilliard
modes: 48
steps: 2048
paths: 2
task:
  saves: 32
  functionals:
    mass: u
    energy: (dx(u)^2 + dy(u)^2)/2 + (1 - u^2)^2/4
