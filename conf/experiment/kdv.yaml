# @package _global_
defaults:
  - override /task: simulate
  - override /problem: kdv
  - override /scheme: etdrk4
modes: 97
steps: 512
paths: 256
task:
  functionals:
    square: u^2
