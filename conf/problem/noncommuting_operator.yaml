_target_: torchspde.problems.noncommuting_operator
p: 4.0
