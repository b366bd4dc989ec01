# Amari's neural field on a ring. A bump of activity sustains itself, and the noise moves it about.
defaults:
  - equation
  - _self_
boundary: periodic
domain: [-pi, pi]
parameters: {threshold: 0.5, sigma: 0.3}
define: {firing: heaviside(u - threshold)}
linear: -u
drift: conv(cos(x), firing)
diffusion: sigma
noise: {eigenvalues: pi*(k == 1)}
initial: 2*cos(x)
t_final: 40
