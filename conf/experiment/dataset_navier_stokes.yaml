# @package _global_
defaults:
  - override /task: dataset
  - override /problem: navier_stokes_2d
modes: 63
noise_modes: 21
steps: 2048
paths: 100
task:
  title: navier_stokes
  formats: [well, mat]
  saves: 32
  points: 64
