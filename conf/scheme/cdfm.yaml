_target_: torchspde.CDFM
propagator: exponential
tamed: false
