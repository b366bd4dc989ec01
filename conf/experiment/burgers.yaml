# @package _global_
defaults:
  - override /task: simulate
  - override /problem: burgers
modes: 128
steps: 2048
paths: 16
task:
  functionals:
    energy: u^2/2
