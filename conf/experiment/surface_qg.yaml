# @package _global_
defaults:
  - override /task: simulate
  - override /problem: surface_qg
  - override /scheme: etdrk4
modes: 63
noise_modes: 7
steps: 1024
paths: 16
task:
  saves: 32
  functionals:
    square: b^2
