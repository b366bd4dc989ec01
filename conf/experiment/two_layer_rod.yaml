# @package _global_
defaults:
  - override /task: simulate
  - override /problem: two_layer_rod
modes: 48
steps: 256
paths: 256
task:
  functionals:
    heat: u
