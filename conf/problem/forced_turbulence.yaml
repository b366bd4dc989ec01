# Vorticity w, stirred on the ring k^2 = 50 by a force with a memory, and slowed by the drag mu.
defaults:
  - equation
  - _self_
boundary: [periodic, periodic]
length: 2*pi
fields: w
parameters: {nu: 1.5e-3, mu: 0.05, sigma: 3, tau: 0.5}
define: {psi: invlap(w)}
linear: nu*lap - mu
drift: -jacobian(psi, w)
diffusion: sigma
noise: {eigenvalues: 49.5 < k^2 < 50.5, correlation_time: tau}
# A flow on the ring alone would stay there, since its jacobian is 0.
initial: {random: {spectrum: gaussian, length_scale: 0.2, amplitude: 0.5}, mean: 0}
t_final: 48
