_target_: torchspde.ExponentialEuler
tamed: false
exact_variance: false
