"""One step, traced and compiled into a loop over paths and steps. Nothing here knows a scheme.

`tracing` records the step's PyTorch calls, `replay` turns them into a `graph`, `adjoint` reverses
that, `lowering` writes its code, and `program` runs it inside the `loops`.
"""
