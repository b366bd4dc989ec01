# @package _global_
# A paper experiment's first three levels, with fewer paths and a cheaper reference.
modes: [2, 4, 8]
paths: 100
task:
  reference: {steps: 2**16}
