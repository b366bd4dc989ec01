# SPDEBench's stochastic KdV equation. The noise is white in the first J/2 harmonics.
defaults:
  - equation
  - _self_
boundary: periodic
parameters: {sigma: 0.1, J: 32}
linear: -0.1*u_xxx
drift: 3*dx(u^2)
diffusion: sigma
noise: {eigenvalues: j <= J + 1}
initial: sin(2*pi*x)
t_final: 0.5
