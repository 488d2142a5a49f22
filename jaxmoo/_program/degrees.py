"""Whether a program is a polynomial of low degree in x, read from its operations."""

import math
from collections.abc import Callable, Collection, Sequence

import jax.numpy as jnp
import numpy as np

from .operations import Op

_LINEAR = frozenset(
    """add add_any sub neg copy reduce_sum cumsum slice squeeze reshape transpose rev stack concatenate pad split
    broadcast_in_dim complex real imag conj fft""".split()  # noqa: SIM905
)
_PRODUCTS = {"mul", "dot_general", "bcoo_dot_general", "sparse_product"}


def _keeps_digits(op: Op) -> bool:
    """Whether a conversion rounds nothing: it is to the same type, or between real and complex of one precision."""
    old, new = op.takes[0], op.gives[0]
    return old == new or (old.inexact and new.inexact and jnp.finfo(old.dtype).dtype == jnp.finfo(new.dtype).dtype)


def degrees(ops: Sequence[Op]) -> dict[int, float]:
    """A bound on the degree of each slot that depends on x; infinity if it is no polynomial that we can see.

    That of a complex value bounds both of its parts. Since x is real, `conj` is linear like the rest.
    """
    known: dict[int, float] = {0: 1}
    for op in ops:
        given = [known.get(slot, 0) for slot in op.inputs]
        own = math.inf
        if op.name in _LINEAR or (op.name == "convert_element_type" and _keeps_digits(op)):
            own = max(given)
        elif op.name in _PRODUCTS:
            own = sum(given)
        elif op.name in ("square", "squared_modulus") or (op.name == "integer_pow" and op.params["y"] > 0):
            own = given[0] * op.params.get("y", 2)
        elif op.name in ("div", "gather", "dynamic_slice") and not any(given[1:]):
            own = given[0]
        elif op.name == "select_n" and not given[0]:
            own = max(given)
        known.update(dict.fromkeys(op.outputs, own))
    return known


def by_entry(
    ops: Sequence[Op], slot: int, size: int, judge: Callable[[int], float], scaled: Collection[int] = ()
) -> np.ndarray:
    """A verdict on each entry of a vector, from those on the pieces that it was joined from.

    Products with the slots in `scaled` do not change a verdict.
    """
    op = next((op for op in ops if slot in op.outputs), None)
    sizes = [] if op is None else [math.prod(kind.shape) for kind in op.takes]
    if op is not None and op.name in ("concatenate", "stack") and len(op.gives[0].shape) == 1:
        return np.concatenate([by_entry(ops, part, its, judge, scaled) for part, its in zip(op.inputs, sizes)])
    passes = op is not None and (
        op.name in ("reshape", "squeeze", "broadcast_in_dim") or (op.name == "mul" and op.inputs[1] in scaled)
    )
    if (
        op is not None
        and passes
        and sizes[0] == size
        and op.params.get("dimensions") in (None, (0,))
        and len(op.takes[0].shape) < 2
    ):
        return by_entry(ops, op.inputs[0], size, judge, scaled)
    return np.full(size, judge(slot))
