"""Nested tuples of arrays as one padded array of floats.

Each transfer to a device has a fixed cost, so there is one. Each new shape must be compiled, so supports and dense
vectors are padded to one of a few sizes. A field's name says what its last axis is: `index`, `z` and `moving` run
over a support, and `x`, `jacobian` and `diagonals` over all variables. Integers must stay below 2²⁴, which float32
holds exactly.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

MOST_INTEGER = 2**24

_KINDS: dict[str, Any] = {"i": np.int32, "b": bool}
_ON_SUPPORT = {"index", "z", "below", "moving"}
_ON_ALL = {"x", "jacobian", "diagonals"}


class Padding(NamedTuple):
    """The sizes on the host, and those that a kernel sees."""

    n: int
    width: int
    padded_n: int
    padded_width: int


class Leaf(NamedTuple):
    """One array's place in a packed row."""

    name: str
    shape: tuple[int, ...]  # padded
    kind: str  # f, i or b
    start: int
    stop: int


class Layout(NamedTuple):
    """How to take a packed row apart."""

    nesting: Any  # None for an array, or else a tuple's type and its parts' nestings
    leaves: tuple[Leaf, ...]

    @property
    def size(self) -> int:
        return self.leaves[-1].stop if self.leaves else 1  # no array is empty


def _flattened(tree: Any, name: str, found: list[tuple[str, Any]]) -> Any:
    if not isinstance(tree, tuple):
        found.append((name, tree))
        return None
    names = getattr(tree, "_fields", None) or [""] * len(tree)
    return type(tree), tuple([_flattened(part, field, found) for field, part in zip(names, tree)])


def _nested(nesting: Any, leaves: Any) -> Any:
    if nesting is None:
        return next(leaves)
    kind, parts = nesting
    return tuple.__new__(kind, [_nested(part, leaves) for part in parts])


def _placed(name: str, shape: tuple[int, ...], dtype: np.dtype, before: list[Leaf]) -> Leaf:
    start = before[-1].stop if before else 0
    return Leaf(name, shape, "i" if dtype.kind == "u" else dtype.kind, start, start + math.prod(shape))


def pack(tree: Any, padding: Padding, dtype: np.dtype, rows: int | None = None) -> tuple[Layout, np.ndarray]:
    """On the host: (rows, size) from lanes, whose last is repeated to fill them; or (size,) without `rows`."""
    found: list[tuple[str, Any]] = []
    nesting, lead = _flattened(tree, "", found), 0 if rows is None else 1
    arrays, leaves = [np.asarray(array) for _, array in found], list[Leaf]()
    for (name, _), array in zip(found, arrays):
        shape = array.shape[lead:]
        if name in _ON_SUPPORT or name in _ON_ALL:
            shape = (*shape[:-1], padding.padded_width if name in _ON_SUPPORT else padding.padded_n)
        leaves.append(_placed(name, shape, array.dtype, leaves))
    layout, count = Layout(nesting, tuple(leaves)), len(arrays[0]) if lead else 1
    packed = np.zeros((rows or 1, layout.size), dtype)
    for leaf, array in zip(leaves, arrays):
        target = packed[:count, leaf.start : leaf.stop].reshape(count, *leaf.shape)
        if leaf.name == "index":
            target[...], array = padding.padded_n, np.where(array < padding.n, array, padding.padded_n)
        target[..., : array.shape[-1] if leaf.shape else None] = array
    packed[count:] = packed[count - 1]
    return layout, packed if lead else packed[0]


def unpack(layout: Layout, packed: np.ndarray, padding: Padding) -> Any:
    """On the host: lanes from (rows, size), without their padding."""
    arrays = []
    for name, shape, kind, start, stop in layout.leaves:
        array = packed[:, start:stop].reshape(len(packed), *shape)
        if name in _ON_SUPPORT or name in _ON_ALL:
            array = array[..., : padding.width if name in _ON_SUPPORT else padding.n]
        if name == "index":
            array = np.minimum(array, padding.n)
        arrays.append(array.astype(_KINDS.get(kind, packed.dtype)))
    return _nested(layout.nesting, iter(arrays))


def join_row(tree: Any, dtype: np.dtype) -> tuple[Layout, Any]:
    """In a kernel: one lane's result as a row."""
    found: list[tuple[str, Any]] = []
    nesting, leaves = _flattened(tree, "", found), list[Leaf]()
    arrays = [jnp.asarray(array) for _, array in found]
    for (name, _), array in zip(found, arrays):
        leaves.append(_placed(name, array.shape, array.dtype, leaves))
    parts = [lax.reshape(lax.convert_element_type(array, dtype), (array.size,)) for array in arrays]
    return Layout(nesting, tuple(leaves)), lax.concatenate(parts, 0)


def split_row(layout: Layout, row: Any) -> Any:
    """In a kernel: one lane from its row."""
    arrays = [
        lax.convert_element_type(lax.reshape(lax.slice(row, (start,), (stop,)), shape), _KINDS.get(kind, row.dtype))
        for _, shape, kind, start, stop in layout.leaves
    ]
    return _nested(layout.nesting, iter(arrays))
