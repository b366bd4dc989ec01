# @package _global_
defaults:
  - override /task: simulate
  - override /problem: model_b
modes: 65
steps: 4096
paths: 256
task:
  saves: 128
  functionals:
    mass: u
    square: u^2
