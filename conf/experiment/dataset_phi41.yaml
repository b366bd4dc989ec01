# @package _global_
defaults:
  - override /task: dataset
  - override /problem: phi41
modes: 128
steps: 800
paths: 1200
quadrature: collocation
task:
  title: phi41
  formats: [well, mat]
  saves: 50
