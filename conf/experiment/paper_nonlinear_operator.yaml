# @package _global_
# Section 5.3.3. The reference's K is 2^3.5, rounded up.
defaults:
  - override /problem: nonlinear_operator
modes: [2, 4, 8, 16, 32, 64]
paths: 500
quadrature: collocation
task:
  schemes: [cdfm, milstein_tensor, exponential_euler, linear_implicit_euler]
  norm: grid
  reference: {scheme: linear_implicit_euler, modes: 128, noise_modes: 12, steps: 2**18}
  published: true
