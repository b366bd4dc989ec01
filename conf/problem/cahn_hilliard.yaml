# Spinodal decomposition. The noise has no constant mode, so mass is conserved.
defaults:
  - equation
  - _self_
boundary: [neumann, neumann]
length: 48
parameters: {sigma: 0.02}
# The stabilising 2*lap is added here and taken out of the drift again.
linear: -lap^2 + 2*lap
drift: lap(u^3 - 3*u)
diffusion: sigma
noise: {spectrum: power_law, exponent: -2}
initial: {random: {spectrum: gaussian, length_scale: 1, amplitude: 0.1}, mean: 0}
t_final: 100
