# @package _global_
defaults:
  - override /task: simulate
  - override /problem: disc
modes: 100
steps: 512
paths: 256
task:
  saves: 16
  functionals:
    square: u^2
