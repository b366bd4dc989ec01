# @package _global_
paths: 64
task:
  name: plan
  # Give one of these.
  budget: null
  error: null
