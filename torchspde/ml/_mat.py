"""MATLAB's level 5 files.

`scipy.io.savemat` needs whole arrays in memory, so those that grow with the samples are appended
here.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Shape
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._mat_layout import USUAL, MatLayout, MatOptions
from ._transposed import TransposedArray

MAT_VERSIONS = range(1, 3)
# Codes of the format: for each dtype, the array's class and its data's type.
_CODES = {"float32": (7, 7), "float64": (6, 9)}
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_FILE_HEAD_BYTES, _ARRAY_HEAD_BYTES = 128, 2**10
# MATLAB's limit for a variable, and the most that the format's sizes can say.
_MATLAB_BYTES, _FORMAT_BYTES = 2**31, 2**32


def check_fits_mat(dataset: SPDEDataset, fields: list[str], options: MatOptions) -> None:
    shape = max(MatLayout(dataset, fields, options).shapes.values(), key=math.prod)
    each = math.prod(shape[1:]) * dataset.precision.itemsize
    if dataset.samples <= (most := (_MATLAB_BYTES - _ARRAY_HEAD_BYTES) // each):
        return
    size = f"An array of shape {shape} takes {dataset.samples * each:,} bytes"
    fewer = f"at most {most} samples in a split" if most else "fewer task.points or task.saves"
    fix = f"Use {fewer}, or task.formats=[well]."
    if dataset.samples * each > _FORMAT_BYTES - _ARRAY_HEAD_BYTES:
        raise InputError(f"{size}, and MATLAB's limit in a .mat file is 2 GiB. {fix}")
    warn(f"{size}. SciPy reads that from a .mat file, but MATLAB's limit is 2 GiB. {fix}")


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _reserve(file: IO[bytes], name: str, shape: Shape, dtype: np.dtype) -> TransposedArray:
    """Append an array of zeros."""
    (array_class, kind), size = _CODES[dtype.name], math.prod(shape) * dtype.itemsize
    head = _element(_UINT32, struct.pack("=II", array_class, 0))
    head += _element(_INT32, np.array(shape, np.int32).tobytes()) + _element(_INT8, name.encode())
    head += struct.pack("=II", kind, size)
    padded = size + -size % 8
    file.write(struct.pack("=II", _MATRIX, len(head) + padded) + head)
    start = file.tell()
    file.truncate(start + padded)
    file.seek(start + padded)
    return TransposedArray(file, start, shape, dtype)


def _contents(path: Path) -> dict[str, tuple[Shape, int | None]]:
    """Each variable's shape, and the byte at which it ends, or None if it is compressed."""
    from scipy.io import whosmat

    found, end = {}, _FILE_HEAD_BYTES
    with path.open("rb") as file:
        for name, shape, _ in whosmat(path):
            file.seek(end)
            kind, size = struct.unpack("=II", file.read(8))
            end += 8 + size
            found[name] = shape, end if kind == _MATRIX else None
    if end != path.stat().st_size:
        raise ValueError("the file is cut off")
    return found


def stored_mat(path: Path, dataset: SPDEDataset) -> tuple[int, int]:
    """How many samples the file has, and its version."""
    from scipy.io import loadmat

    contents = _contents(path)
    version = loadmat(path, variable_names=["torchspde_format"])["torchspde_format"].item()
    (shape, end), _ = contents["sol"], contents.get("W") or contents["forcing"]
    # A file that another program has saved again, compressed, cannot be copied from.
    return shape[0] if end or shape[0] == dataset.samples else 0, version


def _copy(path: Path, arrays: Mapping[str, TransposedArray], dtype: np.dtype) -> None:
    contents = _contents(path)
    with path.open("rb") as source:
        for name, array in arrays.items():
            shape, end = contents[name]
            assert end is not None
            size = math.prod(shape) * dtype.itemsize
            source.seek(end - size - -size % 8)
            array.append_stored(source, shape[0])


def write_mat(
    path: Path,
    dataset: SPDEDataset,
    blocks: Iterable[Arrays],
    fields: list[str],
    notes: Mapping[str, Any],
    earlier: Path | None = None,
    options: MatOptions = USUAL,
) -> None:
    """The samples of the file `earlier`, and then those of `blocks`."""
    from scipy.io import savemat

    layout = MatLayout(dataset, fields, options)
    small = {**notes, "torchspde_format": layout.version, **layout.coordinates}
    if dataset.vary:
        small["parameter_names"] = list(dataset.vary)
    dtype = np.dtype(str(dataset.precision).removeprefix("torch."))
    with path.open("w+b") as file:
        savemat(file, small)
        if dataset.vary:
            shape = (dataset.samples, len(dataset.vary))
            parameters = _reserve(file, "parameters", shape, np.dtype(np.float64))
        arrays = {name: _reserve(file, name, shape, dtype) for name, shape in layout.shapes.items()}
        if earlier:
            _copy(earlier, arrays, dtype)
        for block in blocks:
            for name, values in layout.arrays(block).items():
                arrays[name].append(values)
        for array in arrays.values():
            array.finish()
        if dataset.vary:
            for rows in dataset._groups(2**14):
                parameters.append(dataset._parameters(rows).numpy())
            parameters.finish()
