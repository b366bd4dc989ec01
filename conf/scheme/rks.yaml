_target_: torchspde.RKS
propagator: exponential
tamed: false
