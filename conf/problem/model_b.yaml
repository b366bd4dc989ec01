# Conserved dynamics. With g = 0, the modes settle at the variances D/(a + kappa k^2).
defaults:
  - equation
  - _self_
boundary: periodic
length: 32
parameters: {a: 0.5, kappa: 1, g: 0, D: 0.1}
linear: lap*(a - kappa*lap)
drift: g*lap(u^3)
diffusion: sqrt(2*D)*dx(dW)
noise: white
t_final: 128
