# Vorticity w on a rotating sphere, stirred at the degrees 4 to 6. invlap(w) is the stream function.
defaults:
  - equation
  - _self_
domain: {sphere: 1}
fields: w
parameters: {Omega: 3, nu: 4e-13}
linear: -2*Omega*dlon(invlap(w)) - nu*lap^4*w
drift: -jacobian(invlap(w), w)
noise: {eigenvalues: 4 <= l <= 6}
t_final: 6
