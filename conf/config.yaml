defaults:
  - _self_
  - task: convergence
  - problem: linear_operator
  - scheme: null
  - experiment: null
  - variant: null
  - override hydra/job_logging: disabled

modes: null
noise_modes: null
steps: null
dt: null
paths: 100
seed: 0
quadrature: galerkin
grid: null
device: cpu
dtype: float64
compile: auto
output_dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
cache_dir: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/torchspde
checkpoint_seconds: 20
dry_run: false

hydra:
  # The task writes output_dir itself, after it has checked whose folder that is.
  run:
    dir: .
  sweep:
    dir: ${output_dir}
    subdir: .
  output_subdir: null
  callbacks:
    sweep: {_target_: torchspde._app.sweeps.SweepStart}
  job:
    chdir: false
    name: torchspde
  help:
    app_name: torchspde
    template: |
      torchspde solves stochastic PDEs and measures error against cost.

      Usage: torchspde [experiment=NAME | config=FILE.yaml] [key=value ...] [--multirun]

        torchspde                                           the quickstart study
        torchspde problem=reaction_diffusion modes=[4,8,16] a study of your choosing
        torchspde experiment=paper_mixed_bases variant=short
        torchspde experiment=allen_cahn_2d                  a simulation with pictures
        torchspde task=expectation task.tolerance=1e-3      the mean of a functional
        torchspde task=gpu                                  check and time a GPU against the CPU
        torchspde config=my_equation.yaml                   your own file
        torchspde --multirun scheme=cdfm,milstein           a sweep, with one table and figure

      == Choices (group=option) ==

      $APP_CONFIG_GROUPS

      == Keys ==

        modes, noise_modes, steps  N, K and M. In a study, a list is refined, a number is held
                                   fixed, and null follows N as the theory says.
        dt                         the size of a step, in place of steps
        paths, seed                how many Brownian paths, and which
        quadrature                 galerkin or collocation
        device, dtype, compile     cpu or cuda; float64 or float32; auto, true or false
        output_dir                 the same folder resumes, and takes more paths or levels
        cache_dir                  where studies share references; null turns that off
        dry_run=true               print resolutions, cost and memory, and stop

      == This command's config ==

      $CONFIG
      Hydra's own flags: torchspde --hydra-help
