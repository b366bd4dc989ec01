# SPDEBench's wave equation, with v for the velocity. The noise is white in the first J/2 harmonics.
defaults:
  - equation
  - _self_
boundary: periodic
fields: [u, v]
parameters: {sigma: 1, J: 32}
linear: {u: v, v: lap(u)}
drift: {v: cos(pi*u) + u^2}
diffusion: {v: sigma*u}
noise: {v: {eigenvalues: j <= J + 1}}
initial: {u: sin(2*pi*x), v: x*(1 - x)}
t_final: 0.5
