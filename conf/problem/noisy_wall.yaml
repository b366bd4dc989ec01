# A rod that cools along its length, and gets heat at random through its left end.
defaults:
  - equation
  - _self_
boundary: {left: {flux: sigma*dW}, right: neumann}
parameters: {sigma: 1}
linear: lap - 1
noise: scalar
diffusion: 0
t_final: 4
