_target_: torchspde.problems.nonlinear_operator
