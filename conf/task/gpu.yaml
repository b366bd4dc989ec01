# @package _global_
modes: 64
steps: 1024
paths: 1024
device: cuda
task:
  name: gpu
  # Also compare a small equation of every kind, with its gradient.
  all_kinds: true
