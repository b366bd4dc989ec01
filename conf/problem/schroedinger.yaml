# A soliton in a random real potential, which keeps each path's mass of 2.
defaults:
  - equation
  - _self_
complex: true
boundary: periodic
domain: [-15, 15]
parameters: {sigma: 0.2}
linear: i/2*(lap(u) - u)
drift: i*abs(u)^2*u
diffusion: i*sigma*u
noise: {spectrum: gaussian, length_scale: 2}
calculus: stratonovich
initial: 1/cosh(x)
t_final: 8
