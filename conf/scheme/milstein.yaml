_target_: torchspde.Milstein
propagator: exponential
tamed: false
derivative: forward
