task:
  name: dataset
  title: spde
  formats:
  - well
  - mat
  splits:
    train: 3
    valid: 2
    test: 0
  saves: 2
  points: null
  precision: float32
  vary:
    sigma:
    - 0.5
    - 1.5
problem:
  boundary: dirichlet
  length: 1
  boundary_values:
  - 1
  - 3
  fields: u
  parameters:
    nu: 0.1
    sigma: 0.5
  linear: nu*lap
  drift: u - u^3/10
  diffusion: sigma
  noise:
    spectrum: white
    basis: neumann
  initial: 1 + 2*x
  t_final: 1
  calculus: ito
  regularity: null
scheme: null
modes: 4
noise_modes: null
steps: 8
paths: 100
seed: 0
quadrature: galerkin
device: cpu
dtype: float64
compile: false
output_dir: old-finished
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
