_target_: torchspde.DFM
propagator: exponential
tamed: false
