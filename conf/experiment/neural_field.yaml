# @package _global_
defaults:
  - override /task: simulate
  - override /problem: neural_field
modes: 65
steps: 1024
paths: 256
task:
  saves: 128
  functionals:
    square_of_height: u^2/pi
