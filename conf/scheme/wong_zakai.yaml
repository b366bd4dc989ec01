_target_: torchspde.WongZakai
tamed: false
