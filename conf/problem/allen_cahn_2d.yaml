# Phases separate out of noise, and their borders straighten.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
length: 1
parameters: {epsilon: 0.02, sigma: 0.1}
linear: epsilon^2*lap
drift: u - u^3
diffusion: sigma
noise: {spectrum: matern, length_scale: 0.03}
t_final: 12
