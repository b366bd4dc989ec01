# @package _global_
modes: 64
steps: 1024
paths: 16
task:
  name: simulate
  saves: 64
  # A list of times to keep, in place of the evenly spaced saves.
  save_at: null
  # The time of the first frame.
  burn_in: 0
  # A saved solution or a simulation's folder to go on from, up to problem.t_final.
  start: null
  # A condition that ends a path, such as `integral(u^2) > 1`.
  stop: null
  # `mask` leaves out the paths that turn non-finite, and counts them.
  on_failure: raise
  # The ends that the folder had before a later t_final. The command fills this in.
  earlier_ends: []
  keep_paths: 4
  # Formulas to integrate over the domain, such as `energy: u^2/2`.
  functionals: {}
  # Each of these four is taken over all paths if it is true, a field, a formula, or keywords such
  # as `{field: w, weight: 1/(2*k^2)}`.
  spectrum: null
  structure_factor: null
  spatial_correlation: null
  time_correlation: null
  # Rerun a few paths at other sizes, to tell the errors from steps, modes and noise modes.
  estimate_errors: true
