"""Whether a program is a polynomial of low degree in x, read from its operations."""

import math
from collections.abc import Sequence

from .operations import Op

_LINEAR = frozenset(
    """add add_any sub neg copy reduce_sum cumsum slice squeeze reshape transpose rev stack concatenate pad split
    broadcast_in_dim""".split()  # noqa: SIM905
)
_PRODUCTS = {"mul", "dot_general", "bcoo_dot_general", "sparse_product"}


def degrees(ops: Sequence[Op]) -> dict[int, float]:
    """A bound on the degree of each slot that depends on x; infinity if it is no polynomial that we can see."""
    known: dict[int, float] = {0: 1}
    for op in ops:
        given = [known.get(slot, 0) for slot in op.inputs]
        own = math.inf
        if op.name in _LINEAR or (op.name == "convert_element_type" and op.gives[0].dtype == op.takes[0].dtype):
            own = max(given)
        elif op.name in _PRODUCTS:
            own = sum(given)
        elif op.name == "square" or (op.name == "integer_pow" and op.params["y"] > 0):
            own = given[0] * op.params.get("y", 2)
        elif op.name in ("div", "gather", "dynamic_slice") and not any(given[1:]):
            own = given[0]
        elif op.name == "select_n" and not given[0]:
            own = max(given)
        known.update(dict.fromkeys(op.outputs, own))
    return known
