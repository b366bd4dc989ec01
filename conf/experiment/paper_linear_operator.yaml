# @package _global_
# Section 5.3.1.
defaults:
  - override /problem: linear_operator
modes: [2, 4, 8, 16, 32]
paths: 700
quadrature: collocation
task:
  schemes: [cdfm, milstein_tensor, exponential_euler, linear_implicit_euler]
  norm: grid
  reference: {scheme: linear_implicit_euler, modes: 64, noise_modes: 16, steps: 2**20}
  published: true
