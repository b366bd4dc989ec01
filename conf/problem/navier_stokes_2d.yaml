# Vorticity w, carried by the velocity (-dy, dx) of invlap(w).
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
length: 1
fields: w
parameters: {nu: 1e-3, sigma: 0.3}
linear: nu*lap
drift: dy(invlap(w))*dx(w) - dx(invlap(w))*dy(w) + 0.1*(sin(2*pi*(x + y)) + cos(2*pi*(x + y)))
diffusion: sigma
noise: {spectrum: power_law, exponent: 4, amplitude: 20}
initial: {random: {spectrum: power_law, exponent: 4, amplitude: 30}}
t_final: 3
