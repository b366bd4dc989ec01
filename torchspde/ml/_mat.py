"""MATLAB files in the layout that SPDEBench and Neural SPDE read.

`scipy.io.savemat` needs whole arrays in memory, so the large ones are appended here.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._bases.intervals import Periodic
from .._errors import InputError
from .._storage.files import Arrays
from ._dataset import SPDEDataset

# Codes of the level 5 format: for each dtype, the array's class and its data's type.
_CODES = {"float32": (7, 7), "float64": (6, 9)}
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_MOST_BYTES, _WINDOW_BYTES = 2**32 - 2**10, 2**25


def _repeats_endpoint(dataset: SPDEDataset) -> bool:
    axes = dataset._run.problem.basis_box.axes
    return len(axes) == 1 and isinstance(axes[0], Periodic)


def _shape(dataset: SPDEDataset) -> tuple[int, ...]:
    points = (len(x) + _repeats_endpoint(dataset) for x in dataset.grid)
    return (dataset.samples, *points, dataset.saves + 1)


def check_fits_mat(dataset: SPDEDataset) -> None:
    if dataset._run.problem.fields > 1 or len(dataset.grid) > 2:
        raise InputError("The .mat layout holds one field in 1D or 2D. Use task.formats=[well].")
    if math.prod(_shape(dataset)) * dataset.precision.itemsize > _MOST_BYTES:
        raise InputError(
            f"An array of shape {_shape(dataset)} passes the .mat format's 4 GB. Use fewer "
            "samples, or task.formats=[well]."
        )


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _reserve(file: IO[bytes], name: str, shape: tuple[int, ...], dtype: np.dtype) -> int:
    """Append an array of zeros, and return where its data starts."""
    (array_class, kind), size = _CODES[dtype.name], math.prod(shape) * dtype.itemsize
    head = _element(_UINT32, struct.pack("=II", array_class, 0))
    head += _element(_INT32, np.array(shape, np.int32).tobytes()) + _element(_INT8, name.encode())
    head += struct.pack("=II", kind, size)
    padded = size + -size % 8
    file.write(struct.pack("=II", _MATRIX, len(head) + padded) + head)
    start = file.tell()
    file.truncate(start + padded)
    file.seek(start + padded)
    return start


def _fill(file: IO[bytes], start: int, samples: int, first: int, block: np.ndarray) -> None:
    """Samples vary fastest in the file, so each block touches all of it, a window at a time."""
    rows, stride = block.T.reshape(-1, len(block)), samples * block.itemsize
    height = max(1, _WINDOW_BYTES // stride)
    for top in range(0, len(rows), height):
        part = rows[top : top + height]
        window = np.empty((len(part), samples), block.dtype)
        file.seek(start + top * stride)
        file.readinto(window.data)  # type: ignore[attr-defined]
        window[:, first : first + len(block)] = part
        file.seek(start + top * stride)
        file.write(window.data)


def write_mat(
    path: Path,
    dataset: SPDEDataset,
    blocks: Iterable[Arrays],
    fields: list[str],
    notes: Mapping[str, Any],
) -> None:
    from scipy.io import savemat

    times, line = dataset.times.numpy(), len(dataset.grid) == 1
    small = dict(notes) | {"t": times}
    if line:
        x, length = dataset.grid[0].numpy(), dataset._run.problem.basis_box.axes[0].length
        small = dict(notes) | {
            "T": times,
            "X": np.append(x, length) if _repeats_endpoint(dataset) else x,
        }
    if dataset.vary:
        small |= {"parameter_names": list(dataset.vary)}
        small |= {"parameters": dataset._parameters(np.arange(dataset.samples)).numpy()}
    dtype, first = np.dtype(str(dataset.precision).removeprefix("torch.")), 0
    with path.open("w+b") as file:
        savemat(file, small)
        starts = [
            _reserve(file, n, _shape(dataset), dtype) for n in ("sol", "W" if line else "forcing")
        ]
        for block in blocks:
            noise = (
                block["noise"] if line else np.diff(block["noise"], axis=1, prepend=dtype.type(0))
            )
            for start, values in zip(starts, (block["solution"], noise), strict=True):
                if _repeats_endpoint(dataset):
                    values = np.concatenate([values, values[..., :1]], axis=-1)
                _fill(file, start, dataset.samples, first, np.moveaxis(values, 1, -1))
            first += len(noise)
