"""The code of a matrix product on vectors whose lanes are separate."""

from ..._native.code import INDEX, WORD, Array, Function, Type
from ..._native.machine import Library, once


@once
def library(rows: int, vector: Type) -> Library:
    """A packed matrix times `count` vectors, with `rows` sums at a time in registers."""
    f = Function(
        "product",
        out=Array(vector),
        matrix=Array(Type(vector.element)),
        x=Array(vector),
        places=Array(WORD),
        **dict.fromkeys(("count", "blocks", "columns"), INDEX),
    )
    f.may_contract = True
    with f.loop(f.count) as number, f.loop(f.blocks) as block:
        sums = [f.variable(f.value(0.0, vector)) for _ in range(rows)]
        entries = f.matrix + block * f.columns * rows
        places = f.places + number * f.columns
        with f.loop(f.columns) as column:
            x = f.x[places[column].cast("zext", "i64")]
            for row, total in enumerate(sums):
                total[0] = total[0] + entries[column * rows + row].spread(vector.lanes) * x
        for row, total in enumerate(sums):
            f.out[(number * f.blocks + block) * rows + row] = total[0]
    return Library(f)
