# @package _global_
defaults:
  - override /task: simulate
  - override /problem: wave
modes: 64
steps: 512
paths: 512
task:
  saves: 128
  functionals:
    energy: (c^2*dx(u)^2 + v^2)/2
