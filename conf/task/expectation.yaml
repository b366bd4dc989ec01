# @package _global_
task:
  name: expectation
  # A formula to integrate over the domain at the final time, or {_target_: my_module.f}.
  functional: u^2
  # The root-mean-square error to reach.
  tolerance: 1e-3
  # The most work to take on, by a cost model.
  max_seconds: 600
  # The times after the start that a _target_ function sees.
  saves: 1
