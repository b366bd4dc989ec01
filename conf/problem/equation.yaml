# The keys of an equation written in formulas. docs/equations.md explains each.
boundary: dirichlet
length: 1
boundary_values: null
fields: u
parameters: {}
linear: lap
drift: null
diffusion: null
noise: null
initial: 0
t_final: 1
calculus: ito
regularity: null
domain: null
complex: null
correlation: null
