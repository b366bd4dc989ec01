# Heat enters a good conductor and leaves through a poor one. At the joint it settles at 1/1.1.
defaults:
  - equation
  - _self_
boundary: {left: {value: 1}, right: {value: 0}}
parameters: {sigma: 0.05}
linear: dx(where(x < 0.5, 1, 0.1)*dx(u))
diffusion: sigma
noise: white
initial: 1 - x
t_final: 3
