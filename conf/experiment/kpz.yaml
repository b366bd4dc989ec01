# @package _global_
defaults:
  - override /task: simulate
  - override /problem: kpz
modes: 33
steps: 8192
paths: 256
task:
  functionals:
    height: h
