"""Constraints that are given in the variables' own structure, made flat."""

from typing import Any

import jax
import numpy as np

from .._common import warn
from .._inputs import Structure, numeric
from . import bound_forms

_ENDS = -np.inf, np.inf


def flat_arguments(given: dict[str, Any], structure: Structure | None) -> list[Any]:
    """`bounds`, `total`, `min_size`, `groups` and `free`, as a flat problem takes them; then the imaginary parts."""
    bounds, min_size, groups, free = (given[name] for name in ("bounds", "min_size", "groups", "free"))
    if structure is not None:
        bounds = _bounds(bound_forms.without_scipy(bounds), structure)
        min_size, groups = _flat(min_size, structure, "min_size", 0), _flat(groups, structure, "groups")
        if (flags := _flat(free, structure, "free", False)) is not free and flags.dtype == bool:
            free = np.flatnonzero(flags)
        elif flags is not free and not isinstance(free, list | tuple | np.ndarray | jax.Array):
            raise TypeError("free, in the variables' structure, must hold booleans.")
    imaginary = np.flatnonzero([] if structure is None else structure.imaginary())
    return [bounds, given["total"], min_size, groups, free, imaginary]


def _flat(value: Any, structure: Structure, where: str, missing: Any = None) -> Any:
    if value is None or (parts := structure.leaves_of(value)) is None:
        return value
    return structure.ravelled([missing if part is None else part for part in parts], where)


def _bounds(bounds: Any, structure: Structure) -> Any:
    """A pair of sides that may each be a tree, or a tree with a pair at each leaf."""
    listed = isinstance(bounds, list | tuple) or (isinstance(bounds, np.ndarray) and bounds.ndim == 2)
    if listed and structure.is_complex_array and structure.shapes[0] == (len(bounds),):
        bounds = bound_forms.sides(bounds, len(bounds), None)  # it may have a pair for each entry
    pairs = _of_pairs(bounds, structure)
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return bounds if pairs is None else pairs
    if pairs is not None and type(bounds) is structure.root is not tuple:
        return pairs
    try:
        sides = tuple(_flat(side, structure, "bounds", end) for side, end in zip(bounds, _ENDS))
        return sides if pairs is None else _likelier(pairs, sides, structure.size)
    except (TypeError, ValueError):
        if pairs is None:
            raise
        return pairs


def _of_pairs(bounds: Any, structure: Structure) -> tuple[np.ndarray, ...] | None:
    """The flat sides, if `bounds` has a pair or None for each leaf, or for each branch."""
    in_sequence = structure.root in (list, tuple)
    if structure.root is None or bounds is None:
        return None
    if in_sequence and type(bounds) in (list, tuple):
        bounds = structure.root(bounds)
    forms = (tuple,) if in_sequence else (tuple, list)  # in a sequence, two lists are the two sides

    def is_pair(node: Any) -> bool:
        return type(node) in forms and len(node) == 2

    if (parts := structure.leaves_of(bounds, lambda node: is_pair(node) and all(map(_is_side, node)))) is None:
        return None
    parts = [(None, None) if part is None else bound_forms.without_scipy(part) for part in parts]
    if not all(map(is_pair, parts)):
        return None
    return tuple(
        structure.ravelled([end if part is None else part for part in side], "bounds")
        for side, end in zip(zip(*parts), _ENDS)
    )


def _is_side(item: Any) -> bool:
    return item is None or np.isscalar(item) or hasattr(item, "shape")


def _likelier(pairs: tuple[np.ndarray, ...], sides: tuple[Any, ...], n: int) -> tuple[Any, ...]:
    """Of the two readings of two pairs for a tuple of two, the one that leaves the variables room."""
    low, high = (
        np.broadcast_to(numeric.floats(end if side is None else side, "bounds"), n) for side, end in zip(sides, _ENDS)
    )
    if (low > high).any():
        return pairs
    if (pairs[0] < pairs[1]).all() and not np.array_equal(pairs, (low, high)):
        warn(
            "For a tuple of two, bounds can mean a (low, high) pair for each, or the lows and then the highs. The "
            "second is taken. For the first, make the variables and bounds dicts or named tuples; to confirm the "
            "second, give scipy.optimize.Bounds with flat arrays."
        )
    return sides
