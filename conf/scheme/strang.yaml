_target_: torchspde.Strang
tamed: false
