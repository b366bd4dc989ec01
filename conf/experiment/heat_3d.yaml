# @package _global_
defaults:
  - override /task: simulate
  - override /problem: heat_3d
modes: 32
steps: 64
paths: 8
task:
  saves: 16
  keep_paths: 1
  functionals:
    heat: u
