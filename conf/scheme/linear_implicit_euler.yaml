_target_: torchspde.LinearImplicitEuler
tamed: false
