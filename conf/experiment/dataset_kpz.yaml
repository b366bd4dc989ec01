# @package _global_
defaults:
  - override /task: dataset
  - override /problem: spdebench_kpz
modes: 2*${problem.parameters.J} + 1
noise_modes: ${problem.parameters.J} + 1
steps: 6400
paths: 1200
task:
  title: kpz
  formats: [well, mat]
  saves: 50
  points: 128
