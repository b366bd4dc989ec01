# Heat on a disc with a cold rim. Its modes decay at the squares of the Bessel zeros.
defaults:
  - equation
  - _self_
domain: {mesh: disc, radius: 1}
linear: lap
noise: {eigenvalues: exp(-k^2/100)}
t_final: 0.5
