"""The user's function as plain data: operations on numbered slots, and how to run them.

Nothing here refers back to the user's Python, except callbacks and operations that we do not know. Loops, branches
and custom rules hold their bodies as blocks, which JAX's public functions run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

STEEP_AT_ZERO = {"sqrt", "cbrt", "pow"}
NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError, RuntimeError)
"""The ways in which JAX and its libraries report a missing rule."""


class Type(NamedTuple):
    """Of the array in a slot."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def inexact(self) -> bool:
        return self.dtype is not None and bool(jnp.issubdtype(self.dtype, jnp.inexact))


class Block(NamedTuple):
    """A body. Besides its own inputs it may read those of the operation that holds it."""

    inputs: tuple[int, ...]
    ops: tuple["Op", ...]
    outputs: tuple[int, ...]


class Op(NamedTuple):
    """One operation. Inputs and outputs are slot numbers; x is slot 0."""

    name: str
    apply: Callable[..., Any] | None  # (*values, **params); None if the operation runs its blocks
    params: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    takes: tuple[Type, ...]
    gives: tuple[Type, ...]
    blocks: tuple[Block, ...] = ()
    acts: bool = False  # whether it has an effect besides its outputs
    rule: str = "dense"  # how it runs on a support


def everywhere(ops: Sequence[Op]) -> Iterator[Op]:
    """The operations, and those in their blocks."""
    for op in ops:
        yield op
        for block in op.blocks:
            yield from everywhere(block.ops)


def needed(ops: Sequence[Op], outputs: Sequence[int]) -> tuple[Op, ...]:
    """The operations that act, or that the outputs depend on."""
    live, kept = set(outputs), []
    for op in reversed(ops):
        if op.acts or live.intersection(op.outputs):
            live.update(op.inputs)
            kept.append(op)
    return tuple(reversed(kept))


def run(op: Op, values: Sequence[Any], offset: float = 0) -> list[Any]:
    """Apply one operation. A root's derivative is infinite at 0, so its argument moves `offset` tiny steps off it."""
    if op.apply is None:
        return list(_WITH_BLOCKS[op.name](op, list(values), offset))
    if (
        op.name in STEEP_AT_ZERO
        and not (isinstance(offset, int) and offset == 0)
        and jnp.issubdtype(op.takes[0].dtype, jnp.floating)
    ):
        base, dtype = values[0], op.takes[0].dtype
        tiny = offset * float(jnp.finfo(dtype).eps) ** 3
        values = [base + jnp.where(base == 0, tiny, 0).astype(dtype), *values[1:]]
    result = op.apply(*values, **op.params)
    return list(result) if isinstance(result, list | tuple) else [result]


def _run_block(op: Op, which: int, outer: Sequence[Any], own: Sequence[Any], offset: float) -> list[Any]:
    block = op.blocks[which]
    known = dict(zip(op.inputs, outer)) | dict(zip(block.inputs, own))
    for inner in block.ops:
        known.update(zip(inner.outputs, run(inner, [known[slot] for slot in inner.inputs], offset)))
    return [known[slot] for slot in block.outputs]


def _scan(op: Op, values: list[Any], offset: float) -> Sequence[Any]:
    carried, scanned = op.params["carried"], op.params["scanned"]

    def step(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run_block(op, 0, values, [*carry, *entries], offset)
        return results[:carried], results[carried:]

    options = {key: op.params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, values[:carried], values[carried : carried + scanned], **options)
    return [*carry, *stacked]


def _while(op: Op, values: list[Any], offset: float) -> Sequence[Any]:
    return lax.while_loop(
        lambda carry: _run_block(op, 0, values, carry, offset)[0],
        lambda carry: _run_block(op, 1, values, carry, offset),
        values[: len(op.outputs)],
    )


def _cond(op: Op, values: list[Any], offset: float) -> Sequence[Any]:
    def branch(which: int) -> Callable[[], list[Any]]:
        return lambda: _run_block(op, which, values, (), offset)

    return lax.switch(values[0], [branch(which) for which in range(len(op.blocks))])


def _with_offset(op: Op, values: list[Any], offset: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any]]:
    """A custom call's arguments, and how its rule finds the offset, since a rule may not close over a traced one."""
    if op.params.get("once"):  # a library's solver guards its own roots
        return values, lambda _: 0
    return (values, lambda _: offset) if isinstance(offset, int | float) else ([*values, offset], lambda own: own[-1])


def _custom_jvp(op: Op, values: list[Any], offset: float) -> Sequence[Any]:
    """Block 1 takes the tangents of the moving inputs, and gives the outputs and the inexact ones' tangents."""
    call = jax.custom_jvp(lambda *values: _run_block(op, 0, values, (), 0))
    values, offset_in = _with_offset(op, values, offset)

    @call.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        if len(op.blocks) < 2:
            raise TypeError(op.params["failure"])
        results = _run_block(op, 1, primals, [tangents[i] for i in op.params["moving"]], offset_in(primals))
        slopes = iter(results[len(op.gives) :])
        blank = jax.dtypes.float0
        return results[: len(op.gives)], [
            next(slopes) if kind.inexact else np.zeros(kind.shape, blank) for kind in op.gives
        ]

    return call(*values)


def _custom_vjp(op: Op, values: list[Any], offset: float) -> Sequence[Any]:
    """Block 1 takes the cotangents of the inexact outputs, and gives those of the moving inputs."""
    call = jax.custom_vjp(lambda *values: _run_block(op, 0, values, (), 0))
    values, offset_in = _with_offset(op, values, offset)

    def backward(primals: Any, cotangents: Any) -> tuple[Any, ...]:
        given = [part for part, kind in zip(cotangents, op.gives) if kind.inexact]
        results = dict(zip(op.params["moving"], _run_block(op, 1, primals, given, offset_in(primals))))
        return tuple(results.get(i) for i in range(len(primals)))

    call.defvjp(lambda *values: (call(*values), values), backward)
    return call(*values)


_WITH_BLOCKS = {"scan": _scan, "while": _while, "cond": _cond, "custom_jvp": _custom_jvp, "custom_vjp": _custom_vjp}
