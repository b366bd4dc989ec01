"""A folder's TensorBoard events."""

import shutil
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def board(folder: Path, name: str = "") -> "SummaryWriter":
    """A TensorBoard writer. The events are derived from the results, so a rerun replaces them."""
    from torch.utils.tensorboard import SummaryWriter

    path = folder / "tensorboard" / name
    shutil.rmtree(path, ignore_errors=True)
    return SummaryWriter(str(path))
