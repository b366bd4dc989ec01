# @package _global_
defaults:
  - override /task: dataset
  - override /problem: spdebench_phi43
modes: ${problem.parameters.J} + 1
noise_modes: ${problem.parameters.J} + 1
steps: 256
paths: 16
task:
  title: phi43
  formats: [well, mat]
  mat: {time_first: true}
  saves: 256
  points: 17
