_target_: torchspde.WagnerPlaten
tamed: false
