# @package _global_
defaults:
  - override /task: simulate
  - override /problem: schroedinger
  - override /scheme: strang
modes: 129
steps: 1024
paths: 16
task:
  functionals:
    mass: abs(u)^2
