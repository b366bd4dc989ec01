# @package _global_
defaults:
  - override /problem: linear_operator
modes: [2, 4, 8, 16]
paths: 200
task:
  schemes: [cdfm, milstein_tensor, exponential_euler, linear_implicit_euler]
