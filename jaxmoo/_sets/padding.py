"""The feasible set as kernels see it: in one of a few sizes, with s as data, so that problems share compiled code."""

import dataclasses
from typing import Any

import numpy as np

from .feasible import FEW_UNITS, Feasible

_LARGEST_PADDED = 1024  # beyond this, solving takes longer than compiling


def _rounded(size: int, step: int) -> int:
    """Up to a multiple of the step, or for a large size by at most an eighth."""
    step = max(step, 1 << size.bit_length() >> 4)
    return -(-size // step) * step if size <= _LARGEST_PADDED else size


def padded_width(feasible: Feasible, costly: bool) -> int:
    """Of a sparse point in a kernel. For a costly function, empty slots would cost more than compiling again."""
    return _rounded(feasible.width, 2 if costly else 5 if feasible.width <= 30 else 8)  # people choose s in fives


def padded(feasible: Feasible) -> Feasible:
    """The same set, with further variables that stay at 0."""
    n, units, size = feasible.n, len(feasible.members), _rounded(feasible.n, 8)
    extra = np.arange(n, size, dtype=np.int32)

    def longer(values: Any) -> np.ndarray:
        return np.concatenate([values, np.zeros(size - n, values.dtype)])

    members = np.full((units + len(extra), feasible.members.shape[1]), size, np.int32)
    members[:units], members[units:, 0] = np.where(feasible.members < n, feasible.members, size), extra
    unit = np.concatenate([np.where(feasible.unit < units, feasible.unit, len(members)), units + extra - n])
    return dataclasses.replace(
        feasible,
        low=longer(feasible.low),
        high=longer(feasible.high),
        least=longer(feasible.least),
        forced=longer(feasible.forced),
        unit=unit.astype(np.int32),
        members=members,
        witness=longer(feasible.witness),
        s=np.int32(feasible.s),
        width=None,
        most_units=len(members) if len(members) <= FEW_UNITS else min(_rounded(feasible.s, 32), len(members)),
    )
