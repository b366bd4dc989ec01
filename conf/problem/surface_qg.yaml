# Surface quasi-geostrophy: buoyancy b, carried by the flow that it induces, with Ekman damping.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
length: 2*pi
fields: b
parameters: {kappa: 0.04, sigma: 0.15}
define:
  psi: spectral((-lap)^-0.5, b)
linear: -kappa*(-lap)^0.5
drift: psi_y*b_x - psi_x*b_y
diffusion: sigma
noise: {eigenvalues: 4 <= k^2 <= 10}
t_final: 64
