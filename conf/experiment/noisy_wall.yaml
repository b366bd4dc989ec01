# @package _global_
defaults:
  - override /task: simulate
  - override /problem: noisy_wall
modes: 32
steps: 4096
paths: 2048
task:
  saves: 128
  functionals:
    square: u^2
    middle: at(u, 0.5)^2
