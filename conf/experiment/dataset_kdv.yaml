# @package _global_
defaults:
  - override /task: dataset
  - override /problem: spdebench_kdv
  - override /scheme: etdrk4
modes: 1.5*${problem.parameters.J} + 1
noise_modes: ${problem.parameters.J} + 1
steps: 204800
paths: 1200
task:
  title: kdv
  formats: [well, mat]
  mat: {endpoint: false}
  saves: 200
  points: 128
