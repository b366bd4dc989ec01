# @package _global_
defaults:
  - override /task: simulate
  - override /problem: fisher_front
modes: 240
steps: 2048
paths: 256
task:
  saves: 128
  functionals:
    position: u
    # Only the drift moves the mean of the position.
    speed: u*(1 - u)
