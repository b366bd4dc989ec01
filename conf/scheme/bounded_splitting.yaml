_target_: torchspde.BoundedSplitting
