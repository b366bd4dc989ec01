# @package _global_
defaults:
  - override /task: simulate
  - override /problem: phi42
modes: 33
steps: 64
paths: 128
task:
  saves: 16
  functionals:
    mean: u
    constant: u^2 - wick(u^2)
