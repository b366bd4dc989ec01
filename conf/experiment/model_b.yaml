# @package _global_
defaults:
  - override /task: simulate
  - override /problem: model_b
modes: 33
steps: 64
paths: 32
scheme: {name: exponential_euler, exact_variance: true}
task:
  saves: 32
  functionals:
    mass: u
    square: u^2
