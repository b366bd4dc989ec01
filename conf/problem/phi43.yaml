# The dynamic Phi^4 model in three dimensions, which needs a second constant besides the Wick cube.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic, periodic]
parameters: {g: 10}
linear: lap
drift: -g*wick(u^3) - 9*g^2*sunset*u
noise: white
initial: 0.5
t_final: 0.04
