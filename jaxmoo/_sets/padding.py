"""The feasible set as kernels see it: in one of a few sizes, with s as data, so that problems share compiled code."""

import dataclasses
from typing import Any

import numpy as np

from .feasible import Feasible

_LARGEST_PADDED = 1024  # beyond this, solving takes longer than compiling


def _rounded(size: int, step: int) -> int:
    """Up to a multiple of the step, or for a large size by at most an eighth."""
    step = max(step, 1 << size.bit_length() >> 4)
    return -(-size // step) * step if size <= _LARGEST_PADDED else size


def padded(feasible: Feasible) -> Feasible:
    """The same set, with further variables that stay at 0 and further slots that stay empty."""
    n, free, units = feasible.n, len(feasible.free), len(feasible.members)
    size = _rounded(n, 8)
    width = _rounded(feasible.width, 5 if feasible.width <= 30 else 8)  # people choose s in fives
    extra = np.arange(n, size, dtype=np.int32)

    def longer(values: Any, length: int = size, fill: Any = 0) -> np.ndarray:
        return np.concatenate([values, np.full(length - len(values), fill, values.dtype)])

    members = np.full((units + len(extra), feasible.members.shape[1]), size, np.int32)
    members[:units], members[units:, 0] = np.where(feasible.members < n, feasible.members, size), extra
    unit = np.concatenate([np.where(feasible.unit < units, feasible.unit, len(members)), units + extra - n])
    index, z = feasible.witness
    return dataclasses.replace(
        feasible,
        low=longer(feasible.low),
        high=longer(feasible.high),
        least=longer(feasible.least),
        forced=longer(feasible.forced),
        unit=unit.astype(np.int32),
        members=members,
        witness=(longer(np.where(index < n, index, size).astype(np.int32), width, size), longer(z, width)),
        s=np.int32(feasible.s),
        variables=np.int32(n),
        slots=np.int32(feasible.width),
        width=width,
        most_units=feasible.s if feasible.grouped else min(width - free, len(members)),
    )
