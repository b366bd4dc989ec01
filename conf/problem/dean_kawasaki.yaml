# The density of n independent Brownian particles. Each mode but the constant gets the variance 1/n.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
fields: rho
parameters: {n: 100000}
linear: lap
diffusion: sqrt(2/n)*div(sqrt(rho)*dW)
noise: white
initial: 1 + 0.3*cos(2*pi*x)*cos(2*pi*y)
t_final: 0.075
