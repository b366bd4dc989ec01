# @package _global_
defaults:
  - override /task: simulate
  - override /problem: fitzhugh_nagumo
modes: 128
steps: 4096
paths: 8
task:
  saves: 256
