# @package _global_
# Section 5.1. Its text says 500 paths and its figure 300.
defaults:
  - override /problem: heat_exact
modes: [2, 4, 8, 16, 32, 64]
paths: 500
quadrature: collocation
task:
  schemes: [dfmm, milstein, rks, exponential_euler, linear_implicit_euler]
  norm: grid
  reference: {kind: exact}
