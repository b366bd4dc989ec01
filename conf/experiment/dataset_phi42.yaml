# @package _global_
defaults:
  - override /task: dataset
  - override /problem: spdebench_phi42
modes: ${problem.parameters.J} + 1
noise_modes: ${problem.parameters.J} + 1
steps: 2000
paths: 1200
task:
  title: phi42
  formats: [well, mat]
  mat: {time_first: true}
  saves: 250
  points: 32
