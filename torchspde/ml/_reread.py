"""Samples back from a dataset's own files, so that a larger file can start with them."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._extras import require
from .._storage.files import Arrays
from ._dataset import SPDEDataset


def samples_in(path: Path) -> int:
    """None are in a file that is absent or cannot be opened."""
    from scipy.io import whosmat

    try:
        if path.suffix == ".mat":
            return {name: shape[0] for name, shape, _ in whosmat(path)}["sol"]
        with require("h5py", "data").File(path, "r") as file:
            return int(file.attrs["n_trajectories"])
    except Exception:  # Damage surfaces as many kinds of error.
        return 0


def _from_well(path: Path, fields: list[str], blocks: list[np.ndarray]) -> Iterator[Arrays]:
    with require("h5py", "data").File(path, "r") as file:

        def read(prefix: str, rows: np.ndarray) -> np.ndarray:
            parts = [file["t0_fields"][prefix + name][rows[0] : rows[-1] + 1] for name in fields]
            return np.stack(parts, 2) if len(parts) > 1 else parts[0]

        for rows in blocks:
            yield {"solution": read("", rows), "noise": read("W_", rows)}


def _from_mat(path: Path, dataset: SPDEDataset, blocks: list[np.ndarray]) -> Iterator[Arrays]:
    from scipy.io import loadmat

    solution = np.moveaxis(loadmat(path, variable_names=["sol"])["sol"], -1, 1)
    for rows in blocks:
        # In 2D the file has W's rounded increments. W itself takes no solve.
        noise = dataset._each(rows, dataset._wiener)[0].numpy(force=True)
        yield {"solution": solution[rows, ..., : len(dataset.grid[-1])], "noise": noise}


def reread(path: Path, dataset: SPDEDataset, fields: list[str], size: int) -> Iterator[Arrays]:
    """All of the file's samples, in blocks of at most `size`."""
    everything = np.arange(samples_in(path))
    blocks = [everything[first : first + size] for first in everything[::size]]
    is_mat = path.suffix == ".mat"
    parts = _from_mat(path, dataset, blocks) if is_mat else _from_well(path, fields, blocks)
    for rows, part in zip(blocks, parts, strict=True):
        yield part | {"parameters": dataset._parameters(rows).to(dataset.precision).numpy()}
