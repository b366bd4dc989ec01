_target_: torchspde.ExponentialMilstein
tamed: false
