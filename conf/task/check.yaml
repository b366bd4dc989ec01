# @package _global_
modes: 8
task:
  name: check
