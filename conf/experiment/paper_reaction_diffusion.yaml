# @package _global_
# Section 5.2.
defaults:
  - override /problem: reaction_diffusion
modes: [2, 4, 8, 16, 32, 64, 128]
paths: 200
quadrature: collocation
task:
  schemes: [dfmm, milstein, rks, exponential_euler, linear_implicit_euler]
  norm: grid
  reference: {scheme: {name: milstein, propagator: implicit}, modes: 256, noise_modes: 256, steps: 2**21}
