"""One step, traced and compiled into a loop over paths and steps. Nothing here knows a scheme.

`tracing` records the step's PyTorch calls. The record is compiled in one of two ways: `paths` fills
each vector with the same number of several paths, and `fields` fills it from one path's field.
Either gives a `program`, which runs inside the `loops`.
"""
