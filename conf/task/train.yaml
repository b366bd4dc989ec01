# @package _global_
defaults:
  - /model@task.model: fno
modes: 64
steps: 512
paths: 512
task:
  name: train
  splits: {train: "${paths}", valid: 64, test: 128}
  saves: 32
  # The time of the first frame.
  burn_in: 0
  points: null
  precision: float32
  vary: {}
  epochs: 10
  # Of all ranks together.
  batch_size: 16
  learning_rate: 1e-2
  # The schemes to compare with. An empty list means the one that made the data.
  schemes: []
