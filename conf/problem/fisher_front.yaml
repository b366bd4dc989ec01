# A favoured gene of frequency u invades. Genetic drift slows its front from 2 to about 1.6.
defaults:
  - equation
  - _self_
boundary: neumann
length: 60
parameters: {sigma: 0.3}
linear: lap
drift: u*(1 - u)
diffusion: sigma*sqrt(u*(1 - u))
noise: white
bounds: [0, 1]
initial: (1 - tanh(x - 10))/2
t_final: 20
