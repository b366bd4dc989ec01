# @package _global_
modes: [2, 4, 8, 16]
task:
  name: convergence
  # null compares the fitting Milstein type with exponential Euler. `scheme=` overrides this.
  schemes: null
  norm: H
  reference: {kind: auto, scheme: null, modes: null, noise_modes: null, steps: null}
  published: false
  # Adds weak errors: a formula to integrate, such as u^2, or {_target_: my_module.f}.
  functional: null
