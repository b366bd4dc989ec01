# With n harmonics, the mean height grows at lambda n sigma^2/(nu L). wick(dx(h)^2) removes that.
defaults:
  - equation
  - _self_
fields: h
boundary: periodic
parameters: {nu: 1, lambda: 0.5, sigma: 1}
linear: nu*lap
drift: lambda*dx(h)^2
diffusion: sigma
noise: white
t_final: 0.25
