# A wave steepens into a front that the noise pushes about.
defaults:
  - equation
  - _self_
boundary: periodic
length: 1
parameters: {nu: 0.005, sigma: 0.2}
linear: nu*lap
drift: -0.5*dx(u^2)
diffusion: sigma
noise: {spectrum: gaussian, length_scale: 0.1}
initial: 0.2 + 0.5*sin(2*pi*x)
t_final: 2
