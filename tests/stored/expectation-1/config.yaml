task:
  name: expectation
  functional: u^2
  tolerance: 0.005
  max_seconds: 600
  saves: 1
problem:
  boundary: dirichlet
  length: 1
  boundary_values: null
  fields: u
  parameters: {}
  linear: 0.1*lap
  drift: null
  diffusion: null
  noise: white
  initial: 0
  t_final: 1
  calculus: ito
  regularity: null
scheme:
  _target_: torchspde.ExponentialEuler
  tamed: false
  exact_variance: false
modes: 4
noise_modes: null
steps: null
paths: 100
seed: 0
quadrature: galerkin
device: cpu
dtype: float64
compile: auto
output_dir: tests/stored/expectation-1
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
