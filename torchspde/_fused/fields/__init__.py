"""A step compiled with neighbouring grid lines of one path in the lanes, for large fields.

`replay` turns the tape into lazy `tensors`, whose `storages` yield a `graph` of whole fields.
`adjoint` reverses that, `schedule` groups it into passes over tiles of lines, `memory` places what
they store, and `lowering` writes their code.
"""
