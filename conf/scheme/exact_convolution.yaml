_target_: torchspde.ExponentialEuler
tamed: false
exact_convolution: true
