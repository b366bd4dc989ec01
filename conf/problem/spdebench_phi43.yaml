# SPDEBench's renormalised Φ⁴₃ model. The noise is white in the first J/2 harmonics of each axis.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic, periodic]
domain: [[-1, 1], [-1, 1], [-1, 1]]
parameters: {sigma: 1, J: 16}
linear: lap
drift: -wick(u^3) - 9*sunset*u
diffusion: sigma
noise: {eigenvalues: (j1 <= J + 1)*(j2 <= J + 1)*(j3 <= J + 1)}
initial: 0
t_final: 256*1.384e-4
