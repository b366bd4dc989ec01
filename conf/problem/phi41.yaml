# SPDEBench's dynamic Φ⁴₁ model. The linear 3*u is integrated exactly.
defaults:
  - equation
  - _self_
boundary: periodic
length: 1
parameters: {sigma: 0.1}
linear: lap + 3
drift: -u^3
diffusion: sigma
noise: white
initial: x*(1 - x)
t_final: 0.05
