"""|z|² of a complex z as a polynomial. Through `abs` it takes a root, and JAX's Hessian is not right at 0."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from .flatten import Flattener
from .operations import Op, needed


def squared_modulus(z: Array) -> Array:
    return lax.square(lax.real(z)) + lax.square(lax.imag(z))


def _exponent(op: Op, fixed: Mapping[int, Any]) -> int:
    """The power to which the operation raises its first input, if that is a whole number; or else 0."""
    if op.name == "pow" and op.takes[0] == op.gives[0]:
        values = np.unique(fixed.get(op.inputs[1], ()))
        return int(values[0]) if len(values) == 1 and float(values[0].real).is_integer() else 0
    return op.params["y"] if op.name == "integer_pow" else 2 * (op.name == "square")


def with_squared_moduli(ops: Sequence[Op], outputs: Sequence[int], flat: Flattener) -> tuple[Op, ...]:
    """The operations, with ours in each even power of a complex `abs`, and in place of real(z·conj(z))."""
    makers = {slot: op for op in ops for slot in op.outputs}

    def under(name: str, slot: int) -> int | None:
        """The complex z, if the slot holds that function of it."""
        op = makers.get(slot)
        return op.inputs[0] if op and op.name == name and op.takes[0].dtype.kind == "c" else None

    def as_power(op: Op) -> tuple[int | None, int]:
        """The z and the p for which the operation gives |z|ᵖ."""
        if op.name == "real" and under("mul", op.inputs[0]) is not None:
            a, b = makers[op.inputs[0]].inputs
            return (a if under("conj", b) == a else b if under("conj", a) == b else None), 2
        z = under("abs", op.inputs[0]) if op.inputs else None
        if z is None or (op.name == "mul" and under("abs", op.inputs[1]) == z):
            return z, 2
        return z, _exponent(op, flat.fixed)

    def rewritten(op: Op) -> list[Op]:
        if op.blocks:
            blocks = (block._replace(ops=with_squared_moduli(block.ops, block.outputs, flat)) for block in op.blocks)
            return [op._replace(blocks=tuple(blocks))]
        z, power = as_power(op)
        if z is None or power < 2 or power % 2:
            return [op]
        own = op.outputs if power == 2 else (flat.slot(op.gives[0]),)
        square = Op("squared_modulus", squared_modulus, {}, (z,), own, (flat.types[z],), op.gives)
        rest = Op("integer_pow", lax.integer_pow, {"y": power // 2}, own, op.outputs, op.gives, op.gives)
        return [square] if power == 2 else [square, rest]

    return needed([new for op in ops for new in rewritten(op)], outputs)
