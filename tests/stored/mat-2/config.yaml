task:
  name: dataset
  title: wave
  formats:
  - mat
  mat:
    field: u
    noise: v
    time_first: true
  splits:
    train: 2
    valid: 0
    test: 0
  saves: 2
  burn_in: 0
  points: 4
  precision: float32
  vary: {}
  estimate_errors: false
problem:
  boundary: periodic
  length: 1
  boundary_values: null
  fields:
  - u
  - v
  parameters:
    sigma: 1
    J: 2
  linear:
    u: v
    v: lap(u)
  drift:
    v: cos(pi*u) + u^2
  diffusion:
    v: sigma*u
  noise:
    v:
      eigenvalues: j <= J + 1
  initial:
    u: sin(2*pi*x)
    v: x*(1 - x)
  t_final: 0.5
  calculus: ito
  regularity: null
  domain: null
  complex: null
  correlation: null
scheme:
  _target_: torchspde.ETDRK4
  tamed: false
  exact_variance: false
  exact_convolution: false
modes: 5
noise_modes: 3
steps: 4
paths: 2
seed: 0
quadrature: galerkin
device: cpu
dtype: float64
compile: false
output_dir: mat-2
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
