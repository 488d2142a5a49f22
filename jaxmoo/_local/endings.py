"""What decides that a step is good enough, and that a lane has ended."""

from typing import Any

import numpy as np

from .._sets import namespace

ARMIJO = 1e-4

FAR = 1e10
"""A point this much further out than its start is taken to be running away."""


def rounding(f: Any) -> Any:
    """How much two evaluations of equal values may differ."""
    return 4 * np.finfo(f.dtype).eps * abs(f)


def first(*cases: tuple[Any, int], otherwise: int) -> Any:
    """The code of the first condition that holds."""
    status: Any = np.int32(otherwise)
    for condition, code in reversed(cases):
        status = namespace(condition).where(condition, np.int32(code), status)
    return status
