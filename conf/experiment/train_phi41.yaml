# @package _global_
defaults:
  - override /task: train
  - override /problem: phi41
modes: 64
steps: 800
paths: 512
quadrature: collocation
task:
  saves: 50
  epochs: 8
  schemes: [{name: exponential_euler, exact_variance: true}, linear_implicit_euler]
