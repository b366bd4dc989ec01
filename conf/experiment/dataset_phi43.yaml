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
  # So few paths cannot pay for reruns with more modes, and fewer modes would cut the noise itself.
  estimate_errors: false
