"""Solutions of the same paths at successive times, as one."""

import dataclasses
from collections.abc import Sequence

import torch

from .._bases.recorded_lift import RecordedLift
from .._noise.past import record_ending_with
from .._schemes.cost import Evaluations
from .solution import Solution


def _lift_of(pieces: Sequence[Solution]) -> RecordedLift | None:
    lifts = [piece._lift for piece in pieces if piece._lift is not None]
    if not lifts:
        return None
    paths = max(len(lift.amplitudes) for lift in lifts)
    by_piece = zip(lifts, pieces, strict=True)
    amplitudes = [lift.amplitudes.expand(paths, len(piece.times), -1) for lift, piece in by_piece]
    return dataclasses.replace(lifts[-1], amplitudes=torch.cat(amplitudes, 1))


def in_sequence(pieces: Sequence[Solution]) -> Solution:
    """The solution that has the frames of all the `pieces`, and costs what they all did."""
    if len(pieces) == 1:
        return pieces[0]
    counts = zip(*(piece.evaluations for piece in pieces), strict=True)
    times = torch.cat([piece.times for piece in pieces])
    return dataclasses.replace(
        pieces[-1],
        times=times,
        coefficients=torch.cat([piece.coefficients for piece in pieces], 1),
        evaluations=Evaluations(*map(sum, counts)),
        seconds=sum(piece.seconds for piece in pieces),
        _lift=_lift_of(pieces),
        _noise_record=record_ending_with(pieces[-1]._noise_past(), len(times)),
    )
