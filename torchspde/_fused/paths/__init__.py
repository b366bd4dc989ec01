"""A step compiled with one path in each lane of a vector, for many small states.

`replay` turns the tape into a `graph`, `adjoint` reverses that, and `lowering` writes its code.
"""
