"""Constraints that are given in the variables' own structure, made flat."""

from typing import Any

import numpy as np

from .._inputs import Structure


def flat_arguments(given: dict[str, Any], structure: Structure | None) -> list[Any]:
    """`bounds`, `total`, `min_size`, `groups` and `free`, as a flat problem takes them."""
    bounds, min_size, groups, free = (given[name] for name in ("bounds", "min_size", "groups", "free"))
    if structure is not None:
        bounds = _bounds(bounds, structure)
        min_size, groups = _flat(min_size, structure, "min_size"), _flat(groups, structure, "groups")
        if (flags := _flat(free, structure, "free")) is not free and flags.dtype == bool:
            free = np.flatnonzero(flags)
        elif flags is not free and isinstance(free, dict):
            raise TypeError("free, in the variables' structure, must hold booleans.")
    return [bounds, given["total"], min_size, groups, free]


def _flat(value: Any, structure: Structure, where: str, missing: Any = None) -> Any:
    if (parts := structure.leaves_of(value)) is None:
        return value
    return structure.ravelled([missing if part is None else part for part in parts], where)


def _bounds(bounds: Any, structure: Structure) -> Any:
    """A pair of sides that may each be a tree, or a tree with a pair at each leaf."""
    parts = structure.leaves_of(bounds)
    pairs = parts is not None and all(part is None or (isinstance(part, tuple) and len(part) == 2) for part in parts)
    if pairs and not isinstance(bounds, tuple):
        sides = zip(*(part or (None, None) for part in parts or ()))
        bounds = tuple(structure.tree.unflatten(side) for side in sides)
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return bounds
    return tuple(_flat(side, structure, "bounds", end) for side, end in zip(bounds, (-np.inf, np.inf)))
