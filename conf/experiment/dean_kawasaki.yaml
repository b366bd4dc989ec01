# @package _global_
defaults:
  - override /task: simulate
  - override /problem: dean_kawasaki
modes: 33
steps: 256
paths: 32
task:
  saves: 32
  functionals:
    mass: rho
    fluctuation: n*(rho - 1)^2
