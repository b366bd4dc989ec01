_target_: torchspde.ETDRK4
tamed: false
exact_variance: false
exact_convolution: false
