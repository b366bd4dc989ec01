_target_: torchspde.problems.reaction_diffusion
