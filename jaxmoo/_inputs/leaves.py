"""Which of a model's leaves are variables."""

import enum
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

INEXACT = "f", "c"


class Role(enum.Enum):
    variable = enum.auto()
    fixed = enum.auto()
    integer = enum.auto()  # a variable, unless the function needs whole numbers there


def roles(model: Any) -> list[Role]:
    """A role for each leaf. A layer is any node but a mapping, a list or a tuple."""
    pairs, tree = jax.tree.flatten_with_path(model)
    kinds = [kind_of(leaf) for _, leaf in pairs]
    has_floats, result = any(kind in INEXACT for kind in kinds), []
    statistic = getattr(sys.modules.get("flax.nnx"), "BatchStat", ())
    for (_, leaf), kind, (layer, span) in zip(pairs, kinds, _layers(tree, 0, None, slice(0))):
        if kind in INEXACT:
            # A layer of switches and Python numbers, such as a dropout, has nothing to learn.
            plain = type(leaf) in (float, complex)
            settings = plain and "" in kinds[span] and not any(is_array(own) for _, own in pairs[span])
            result.append(Role.fixed if settings or (layer and issubclass(layer, statistic)) else Role.variable)
        elif kind == "u":  # raw random keys and their counters
            result.append(Role.fixed if has_floats else Role.integer)
        elif kind == "i":
            result.append(Role.fixed if has_floats and layer and has_nonzero(leaf) else Role.integer)
        else:
            result.append(Role.fixed)
    return result


def is_array(leaf: Any) -> bool:
    return isinstance(getattr(leaf, "shape", None), tuple) and not isinstance(leaf, np.dtype) and not callable(leaf)


def kind_of(leaf: Any) -> str:
    """NumPy's letter for floats, complex numbers, and signed or unsigned integers; "" for anything else."""
    if not is_array(leaf):
        return {int: "i", complex: "c"}.get(type(leaf), "f" if isinstance(leaf, float) else "")
    if is_key(leaf):
        return ""
    kind = getattr(getattr(leaf, "dtype", None), "kind", "f")
    return "f" if kind == "V" else kind if kind in "fciu" else ""  # bfloat16 and its like are "V"


def has_nonzero(leaf: Any) -> bool:
    return not isinstance(leaf, jax.ShapeDtypeStruct) and bool(np.asarray(leaf).any())


def is_key(leaf: Any) -> bool:
    """Whether it is a typed random key."""
    return isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _layers(tree: Any, start: int, layer: type | None, span: slice) -> Iterator[tuple[type | None, slice]]:
    """For each leaf, the type of the nearest layer around it, and the places of that layer's leaves."""
    if (node := tree.node_data()) is None:
        yield layer, span
        return
    if not issubclass(node[0], Mapping | list | tuple):
        layer, span = node[0], slice(start, start + tree.num_leaves)
    for child in tree.children():
        yield from _layers(child, start, layer, span)
        start += child.num_leaves
