_target_: torchspde.problems.mixed_bases
