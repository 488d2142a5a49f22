"""Checks on arguments, and the limits on sizes."""

import numbers
from typing import Any

import numpy as np

MAX_N = 10_000_000
MAX_M = 32
MAX_WIDTH = 4_000  # for Newton's method
MAX_DESCENT_WIDTH = 500_000
MAX_STARTS = 100_000
MAX_FORWARD_N = 2_000
MAX_ENTRIES = 200_000_000


def whole(value: Any, name: str, least: int, most: float = float("inf")) -> int:
    """A whole number in a range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if not least <= int(value) <= most:
        allowed = f"at least {least}" if most == float("inf") else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {allowed}; got {int(value):,}.")
    return int(value)


def points(value: Any, m: int) -> int:
    """The size of a front. Above two objectives, the time to thin one grows with its square."""
    return whole(value, "points", 1, 100_000 if m <= 2 else 10_000)


def positive(value: Any, name: str, above: float = 0.0) -> float:
    """A finite number above a limit."""
    if isinstance(value, bool | str) or np.ndim(value) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be one number; got {value!r}.")
    if not above < float(value) < float("inf"):
        raise ValueError(f"{name} must be finite and above {above:g}; got {value!r}.")
    return float(value)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def fits(rows: int, columns: int, what: str) -> None:
    """Refuse an array that would exhaust memory."""
    if rows * columns > MAX_ENTRIES:
        raise ValueError(
            f"{what} would need {rows:,} × {columns:,} numbers, and the limit is {MAX_ENTRIES:,}. Ask for fewer."
        )


def listed(given: Any) -> list[Any]:
    """The items of an argument for which one alone needs no list, and None stands for none."""
    return [] if given is None else [given] if np.isscalar(given) else list(given)
