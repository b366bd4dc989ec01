# @package _global_
defaults:
  - override /task: simulate
  - override /problem: phi43
modes: 17
steps: 200
paths: 16
task:
  saves: 20
  keep_paths: 1
  functionals:
    mean: u
    counterterm: 9*g^2*sunset
