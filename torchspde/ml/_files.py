"""The formats in which datasets are written, and one file in such a format."""

import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from .._operators.description import field_names
from .._storage.files import Arrays, replacing, require_known_format
from ._dataset import SPDEDataset
from ._mat import MAT_VERSIONS, stored_mat, write_mat
from ._well import WELL_FORMAT, stored_well, write_well


class FileFormat(NamedTuple):
    """A kind of dataset file.

    Attributes:
        suffix: that of the file's name.
        versions: those that are written today.
        has_wall_points: whether its grid goes on to the walls.
        stored: gives the number of samples in a file, and its version.
        write: takes the path, the dataset, the blocks, the fields, notes and an earlier file.
    """

    suffix: str
    versions: range
    has_wall_points: bool
    stored: Callable[[Path, SPDEDataset], tuple[int, int]]
    write: Callable[..., None]


FORMATS = {
    "well": FileFormat(".hdf5", range(WELL_FORMAT, WELL_FORMAT + 1), True, stored_well, write_well),
    "mat": FileFormat(".mat", MAT_VERSIONS, False, stored_mat, write_mat),
}


class _FileState(NamedTuple):
    """How many usable samples a file has, and the version of its format."""

    samples: int
    version: int


class DatasetFile:
    """One split in one format. It grows from its own samples, so it needs no other file."""

    def __init__(self, stem: Path, kind: FileFormat, dataset: SPDEDataset) -> None:
        self.path = stem.with_name(stem.name + kind.suffix)
        self.kind = kind
        self.dataset = dataset._with_wall_points() if kind.has_wall_points else dataset

    @functools.cached_property
    def _at_start(self) -> _FileState:
        newest = self.kind.versions[-1]
        try:
            samples, version = self.kind.stored(self.path, self.dataset)
        except Exception:  # Damage surfaces as many kinds of error, and so does absence.
            return _FileState(0, newest)
        require_known_format(self.path, version, newest)
        return _FileState(samples if samples <= self.dataset.samples else 0, version)

    @property
    def samples(self) -> int:
        """How many samples it had when the run began."""
        return self._at_start.samples

    @property
    def is_short(self) -> bool:
        """Whether it lacked samples then."""
        return self.samples < self.dataset.samples

    @property
    def is_old(self) -> bool:
        """Whether it had a version that is no longer written."""
        return self._at_start.version not in self.kind.versions

    def write(self, blocks: Iterable[Arrays], notes: Mapping[str, object]) -> None:
        """Write the file anew, with its own samples and then those of `blocks`."""
        fields = field_names(self.dataset._run.problem)
        earlier = self.path if self.samples else None
        with replacing(self.path) as partial:
            self.kind.write(partial, self.dataset, blocks, fields, notes, earlier)
