# A soliton that the noise jolts. The mean of the integral of u^2 is (2/3)c^1.5 + 40 sigma^2 t.
defaults:
  - equation
  - _self_
boundary: periodic
domain: [-20, 20]
parameters: {c: 1, sigma: 0.04}
linear: -dx(dx(dx(u)))
drift: 3*dx(u^2)
diffusion: sigma
noise: scalar
initial: -c/2/cosh(sqrt(c)*(x + 8)/2)^2
t_final: 10
