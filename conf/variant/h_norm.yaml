# @package _global_
# The true errors. The paper's tables use another norm, so they are not shown.
quadrature: galerkin
task:
  norm: H
  published: false
