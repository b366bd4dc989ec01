# The dynamic Phi^4 model in two dimensions, which has a limit only with the Wick cube.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
parameters: {sigma: 2}
linear: lap
drift: -wick(u^3)
diffusion: sigma
noise: white
initial: 1
t_final: 0.05
