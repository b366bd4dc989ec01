# @package _global_
defaults:
  - override /task: dataset
  - override /problem: spdebench_wave
  - override /scheme: etdrk4
modes: 2*${problem.parameters.J} + 1
noise_modes: ${problem.parameters.J} + 1
steps: 3200
paths: 1200
task:
  title: wave
  formats: [well, mat]
  mat: {field: u, noise: v}
  saves: 100
  points: 128
