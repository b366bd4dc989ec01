# A plucked string under random forcing. Its mean energy is E0 + t tr Q/2, and here tr Q = 1.
defaults:
  - equation
  - _self_
fields: [u, v]
parameters: {c: 1, width: 0.06}
linear: {u: v, v: c^2*lap(u)}
noise:
  v: {eigenvalues: 2^-j}
initial: {u: exp(-((x - 0.3)/width)^2)}
t_final: 2
