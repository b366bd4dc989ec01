"""MATLAB's level 5 files.

`scipy.io.savemat` needs whole arrays in memory, so those that grow with the samples are appended
here.
"""

import math
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .._core.errors import InputError, warn
from .._core.types import Shape
from .._storage.files import Arrays
from ._dataset import SPDEDataset
from ._mat_layout import USUAL, MatLayout, MatOptions
from ._transposed import TransposedArray

MAT_VERSIONS = range(1, 3)
# The format's codes for the types of its elements.
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_DATA_TYPES = {"float32": 7, "float64": 9}
# Its codes for the class of an array.
_ARRAY_CLASSES = {"float32": 7, "float64": 6}
_FILE_HEAD_BYTES = 128
_ARRAY_HEAD_BYTES = 2**10
# MATLAB's limit for a variable, and the most that the format's sizes can say.
_MATLAB_BYTES = 2**31
_FORMAT_BYTES = 2**32


class _MatVariable(NamedTuple):
    """A variable in a file: its shape, and the byte at which it ends unless it is compressed."""

    shape: Shape
    end: int | None


def check_fits_mat(dataset: SPDEDataset, fields: list[str], options: MatOptions) -> None:
    """Raise if the format cannot hold this dataset, and warn if MATLAB could not read it."""
    shape = max(MatLayout(dataset, fields, options).shapes.values(), key=math.prod)
    sample_bytes = math.prod(shape[1:]) * dataset.precision.itemsize
    most = (_MATLAB_BYTES - _ARRAY_HEAD_BYTES) // sample_bytes
    if dataset.samples <= most:
        return
    total_bytes = dataset.samples * sample_bytes
    size = f"An array of shape {shape} takes {total_bytes:,} bytes"
    fewer = f"at most {most} samples in a split" if most else "fewer task.points or task.saves"
    fix = f"Use {fewer}, or task.formats=[well]."
    if total_bytes > _FORMAT_BYTES - _ARRAY_HEAD_BYTES:
        raise InputError(f"{size}, and MATLAB's limit in a .mat file is 2 GiB. {fix}")
    warn(f"{size}. SciPy reads that from a .mat file, but MATLAB's limit is 2 GiB. {fix}")


def _padded(size: int) -> int:
    """The bytes that an element's data take: the next multiple of 8."""
    return size + (-size) % 8


def _tag(kind: int, size: int) -> bytes:
    return struct.pack("=II", kind, size)


def _element(kind: int, data: bytes) -> bytes:
    return _tag(kind, len(data)) + data.ljust(_padded(len(data)), b"\0")


def _reserve(file: IO[bytes], name: str, shape: Shape, dtype: np.dtype) -> TransposedArray:
    """Append an array of zeros, to be filled in."""
    size = math.prod(shape) * dtype.itemsize
    head = _element(_UINT32, struct.pack("=II", _ARRAY_CLASSES[dtype.name], 0))
    head += _element(_INT32, np.array(shape, np.int32).tobytes())
    head += _element(_INT8, name.encode())
    head += _tag(_DATA_TYPES[dtype.name], size)
    file.write(_tag(_MATRIX, len(head) + _padded(size)) + head)
    start = file.tell()
    file.truncate(start + _padded(size))
    file.seek(start + _padded(size))
    return TransposedArray(file, start, shape, dtype)


def _variables(path: Path) -> dict[str, _MatVariable]:
    """The variables of a file, by name."""
    from scipy.io import whosmat

    found = {}
    end = _FILE_HEAD_BYTES
    with path.open("rb") as file:
        for name, shape, _ in whosmat(path):
            file.seek(end)
            kind, size = struct.unpack("=II", file.read(8))
            end += 8 + size
            found[name] = _MatVariable(shape, end if kind == _MATRIX else None)
    if end != path.stat().st_size:
        raise ValueError("the file is cut off")
    return found


def stored_mat(path: Path, dataset: SPDEDataset) -> tuple[int, int]:
    """How many usable samples the file has, and its version."""
    from scipy.io import loadmat

    variables = _variables(path)
    if "W" not in variables and "forcing" not in variables:
        raise ValueError("the file has no noise")
    version = loadmat(path, variable_names=["torchspde_format"])["torchspde_format"].item()
    solution = variables["sol"]
    samples = solution.shape[0]
    # A file that another program has saved again, compressed, cannot be copied from.
    if solution.end is None and samples != dataset.samples:
        return 0, version
    return samples, version


def _copy(path: Path, arrays: Mapping[str, TransposedArray], dtype: np.dtype) -> None:
    """Append the samples of the file at `path` to the arrays of the same names."""
    variables = _variables(path)
    with path.open("rb") as source:
        for name, array in arrays.items():
            shape, end = variables[name]
            assert end is not None
            source.seek(end - _padded(math.prod(shape) * dtype.itemsize))
            array.append_stored(source, shape[0])


def write_mat(
    path: Path,
    dataset: SPDEDataset,
    blocks: Iterable[Arrays],
    fields: list[str],
    notes: Mapping[str, object],
    earlier: Path | None = None,
    options: MatOptions = USUAL,
) -> None:
    """Write the samples of the file `earlier`, and then those of `blocks`."""
    from scipy.io import savemat

    layout = MatLayout(dataset, fields, options)
    small = {**notes, "torchspde_format": layout.version, **layout.coordinates}
    if dataset.vary:
        small["parameter_names"] = list(dataset.vary)
    dtype = np.dtype(dataset._dtype_name)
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
