_target_: torchspde.DFMM
propagator: exponential
tamed: false
