task:
  name: simulate
  saves: 4
  save_at: null
  burn_in: 0
  start: null
  stop: null
  on_failure: raise
  earlier_ends: []
  keep_paths: 2
  functionals:
    energy: c*u^2 + dx(v)^2
  estimate_errors: false
problem:
  boundary: periodic
  length: 1
  boundary_values: null
  fields:
  - u
  - v
  parameters:
    nu: 0.1
    c: 2
  linear:
    u: nu*lap
    v: lap
  drift:
    u: v - u*dx(u)
    v: -u + lap(u^3)/100
  diffusion:
    u: 0.2*u
    v: 0.1
  noise:
    spectrum: matern
    length_scale: 0.3
  initial:
    u: sin(2*pi*x)
  t_final: 0.25
  calculus: ito
  regularity: null
scheme: null
modes: 4
noise_modes: null
steps: 16
paths: 3
seed: 0
quadrature: galerkin
device: cpu
dtype: float64
compile: false
output_dir: simulation-finished
cache_dir: null
checkpoint_seconds: 20.0
dry_run: false
versions:
  python: 3.11.7
  noise_format: 1
  torchspde: 0.1.0
  torch: 2.13.0+cpu
  numpy: 2.4.6
  scipy: 1.17.1
  hydra-core: 1.3.8
