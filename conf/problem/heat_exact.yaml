_target_: torchspde.problems.heat_exact
