# @package _global_
defaults:
  - override /task: simulate
  - override /problem: forced_turbulence
  - override /scheme: etdrk4
modes: 85
noise_modes: 15
steps: 2048
paths: 4
task:
  saves: 32
  keep_paths: 1
  functionals:
    energy: -psi*w/2
    # What drag and viscosity take of the enstrophy, over what they take of the energy.
    loss_ratio: integral(mu*w^2 + nu*(w_x^2 + w_y^2))/integral(nu*w^2 - mu*psi*w)
