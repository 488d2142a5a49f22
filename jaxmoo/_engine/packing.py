"""A pytree as one float array and one integer array, since each transfer to a device has a fixed cost."""

import math
from typing import Any, NamedTuple

import jax


class Layout(NamedTuple):
    """How to take a packed pair apart."""

    tree: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # each one's shape, and its kind: f, i or b


def pack(tree: Any, lead: tuple[int, ...], dtype: Any, xp: Any) -> tuple[Layout, tuple[Any, Any]]:
    """Join the leaves along a last axis. All have the leading shape `lead`; `xp` is NumPy or jax.numpy."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [xp.asarray(leaf) for leaf in leaves]
    layout = Layout(structure, tuple((leaf.shape[len(lead) :], leaf.dtype.kind) for leaf in leaves))

    def joined(floating: bool, dtype: Any) -> Any:
        parts = [leaf.reshape(*lead, -1).astype(dtype) for leaf in leaves if (leaf.dtype.kind == "f") == floating]
        return xp.concatenate([xp.zeros((*lead, 1), dtype), *parts], axis=-1)  # the first keeps it from being empty

    return layout, (joined(True, dtype), joined(False, xp.int32))


def unpack(layout: Layout, pair: tuple[Any, ...]) -> Any:
    """The pytree again, with whatever leading shape the pair has."""
    leaves, used = [], [1, 1]
    for shape, kind in layout.leaves:
        side, size = int(kind != "f"), math.prod(shape)
        leaf = pair[side][..., used[side] : used[side] + size].reshape(pair[side].shape[:-1] + shape)
        leaves.append(leaf != 0 if kind == "b" else leaf)
        used[side] += size
    return layout.tree.unflatten(leaves)
