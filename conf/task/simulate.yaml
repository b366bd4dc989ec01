# @package _global_
modes: 64
steps: 1024
paths: 16
task:
  name: simulate
  saves: 64
  keep_paths: 4
  # Formulas to integrate over the domain, such as `energy: u^2/2`.
  functionals: {}
  # Rerun a few paths at other sizes, to tell the errors from steps, modes and noise modes.
  estimate_errors: true
