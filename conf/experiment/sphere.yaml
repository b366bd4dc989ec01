# @package _global_
defaults:
  - override /task: simulate
  - override /problem: sphere
modes: 43
steps: 256
paths: 32
task:
  saves: 32
  functionals:
    energy: -w*invlap(w)/2
