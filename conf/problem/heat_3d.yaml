# A hot spot spreads through a box, with another condition on each axis.
defaults:
  - equation
  - _self_
boundary: [dirichlet, neumann, periodic]
length: [1.5, 1, 1]
parameters: {nu: 0.05, sigma: 0.3}
linear: nu*lap
diffusion: sigma
noise: {spectrum: matern, length_scale: 0.15}
initial: 2*exp(-30*((x - 0.6)^2 + (y - 0.5)^2 + (z - 0.5)^2))
t_final: 0.25
