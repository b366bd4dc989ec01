# @package _global_
defaults:
  - override /task: simulate
  - override /problem: navier_stokes_2d
modes: 63
noise_modes: 21
steps: 2048
paths: 2
task:
  saves: 32
  functionals:
    enstrophy: w^2/2
