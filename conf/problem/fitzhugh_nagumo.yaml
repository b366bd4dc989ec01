# An excitable medium, in which noise sets off pulses.
defaults:
  - equation
  - _self_
boundary: neumann
length: 100
fields: [u, v]
parameters: {a: 0.7, b: 0.8, epsilon: 0.04, sigma: 0.2}
linear: {u: lap, v: 0.1*lap}
drift:
  u: u - u^3/3 - v
  v: epsilon*(u + a - b*v)
diffusion: {u: sigma, v: 0}
noise: {spectrum: matern, length_scale: 2}
initial: {u: -1.2 + 3*exp(-x^2/10), v: -0.62}
t_final: 150
