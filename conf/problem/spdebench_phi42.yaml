# SPDEBench's renormalised Φ⁴₂ model. The noise is white in the first J/2 harmonics of each axis.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
parameters: {sigma: 0.1, J: 16}
linear: lap
# The Wick constant is that of the linear part's solution, which SPDEBench takes without the 3*u.
drift: 3*u - wick(u^3)
diffusion: sigma
noise: {eigenvalues: (j1 <= J + 1)*(j2 <= J + 1)}
initial: sin(2*pi*(x + y)) + cos(2*pi*(x + y))
t_final: 0.025
