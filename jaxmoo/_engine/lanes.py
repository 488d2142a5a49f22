"""Batches on the host: pytrees of arrays with one row, or lane, for each start."""

from typing import Any, TypeVar

import jax
import numpy as np

Lanes = TypeVar("Lanes")


def rows(lanes: Lanes, which: Any) -> Lanes:
    """Some of the lanes."""
    if isinstance(which, np.ndarray) and which.dtype == bool:
        which = np.flatnonzero(which)
    leaves, tree = jax.tree.flatten(lanes)
    return jax.tree.unflatten(tree, [leaf[which] for leaf in leaves])


def join(*parts: Lanes) -> Lanes:
    """All of the lanes, in order."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def assign(lanes: Lanes, which: Any, new: Lanes) -> None:
    """Overwrite some of the lanes."""
    for target, source in zip(jax.tree.leaves(lanes), jax.tree.leaves(new)):
        target[which] = source
