# SPDEBench's renormalised KPZ equation. Its noise has the first J/2 harmonics, under a smooth bump
# that ends at the wavenumber `edge`. The factor 1.0169 gives the bump's square the integral 1.
defaults:
  - equation
  - _self_
boundary: periodic
fields: h
parameters: {sigma: 1, lam: 0.5, J: 32, edge: 2*pi*1.0169*(J + 1)}
linear: lap
drift: lam*wick(h_x^2)
diffusion: sigma
noise:
  eigenvalues: where(k < pi*(J + 1), exp(2 - 2/(1 - (k/edge)^2)), 0)
initial: x*(1 - x)
t_final: 0.05
