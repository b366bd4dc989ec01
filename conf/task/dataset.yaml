# @package _global_
modes: 64
steps: 512
task:
  name: dataset
  title: spde
  formats: [well]
  # Another layout for the .mat files: `field`, `noise`, `endpoint` and `time_first`.
  mat: {}
  splits: {train: "${paths}", valid: 0, test: 0}
  saves: 32
  # The time of the first frame.
  burn_in: 0
  points: null
  precision: float32
  # Parameters of the problem to draw for each sample, such as `nu: [0.01, 0.1]`.
  vary: {}
  # Rerun a few paths at other sizes, to tell the errors from steps, modes and noise modes.
  estimate_errors: true
