_target_: torchspde.problems.linear_operator
