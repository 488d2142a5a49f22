"""The user's function as plain JAX runs it, as a program of one call. It judges every rewriting, and stands in for any
that fails.

Only three things differ from the trace. Its numbers are data, so that new ones compile nothing; callbacks go through
`callbacks`; and the user's own derivative rules are traced at once, so that they never read a global again.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from . import callbacks, lapack
from .equations import CUSTOM, PLACEMENTS, evaluate, nested, numbers, spec, traced_type, within
from .fingerprint import UnknownError, describe, is_foreign
from .library import library_name
from .operations import NOT_DIFFERENTIABLE, Block, Op, Type
from .program import Habits, Program
from .scope import Occasion

_UNKNOWN_COST = 1e6, 1e5  # the work and the floats of a function that could not be flattened


def _adapted(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    if eqn.primitive.name in PLACEMENTS:
        return lambda *values: values
    return callbacks.stand_in(eqn)


def _adapted_without_rules(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    if eqn.primitive.name in CUSTOM:
        return lambda *values: evaluate(eqn.params["call_jaxpr"], values, _adapted_without_rules)
    return _adapted(eqn)


def _lifted(body: Any, exchange: Callable[..., Any]) -> tuple[Any, list[Any]]:
    """A jaxpr that takes the body's numbers before its inputs, and those numbers."""
    given = list(numbers(body))
    values = [value[...] if isinstance(value, jax.Ref) else value for value in given]

    def call(own: list[Any], inputs: list[Any]) -> list[Any]:
        supply = (jax.new_ref(new) if isinstance(old, jax.Ref) else new for old, new in zip(given, own))
        return evaluate(body, inputs, exchange, supply)

    shapes = [jax.ShapeDtypeStruct(np.shape(value), jax.typeof(value).dtype) for value in values]
    return jax.make_jaxpr(call)(shapes, list(map(spec, body.jaxpr.invars))), values


def _derivative(body: Any) -> tuple[str, Any]:
    """The kind of rule that JAX can give the last result, and that rule, in the form that `operations` describes."""
    inputs, result = list(map(spec, body.jaxpr.invars)), spec(body.jaxpr.outvars[-1])

    def on(arrays: Sequence[Any]) -> Callable[[Array], Array]:
        return lambda x: core.jaxpr_as_fun(body)(x, *arrays)[-1]

    try:
        return "custom_vjp", jax.make_jaxpr(lambda x, *rest: jax.vjp(on(rest[:-1]), x)[1](rest[-1]))(*inputs, result)
    except NOT_DIFFERENTIABLE:
        return "custom_jvp", jax.make_jaxpr(lambda x, *rest: jax.jvp(on(rest[:-1]), (x,), rest[-1:]))(
            *inputs, inputs[0]
        )


def _habits(eqns: Sequence[core.JaxprEqn]) -> Habits:
    def unbounded(eqn: core.JaxprEqn) -> bool:
        return eqn.primitive.name == "while" or callbacks.is_callback(eqn)

    every = list(within(eqns))
    foreign, factorises = any(map(is_foreign, every)), any(eqn.primitive.name in lapack.ROUTINES for eqn in every)
    guards = any(any(map(unbounded, within(nested(eqn)))) for eqn in every if eqn.primitive.name in ("cond", "while"))
    return Habits(factorises, foreign or guards, foreign or factorises or any(map(unbounded, every)))


def plain_program(
    body: Any, arrays: Sequence[Any], dtype: np.dtype, occasion: Occasion, cost: tuple[float, float] | None
) -> tuple[Program, list[Any]]:
    """From a traced `function(x, *arrays)`: the program of its objectives, and that program's data."""
    every, (n,) = list(within(body.jaxpr.eqns)), body.in_avals[0].shape
    own_rules = any(is_foreign(eqn) or (eqn.primitive.name in CUSTOM and not library_name(eqn)) for eqn in every)
    with occasion.tracing():
        kind, rule = _derivative(body) if own_rules else (None, None)
        bodies = [body] if rule is None else [body, rule]
        lifted = [_lifted(each, _adapted_without_rules if own_rules else _adapted) for each in bodies]
    data = [*arrays, *(value for _, values in lifted for value in values)]
    types = [Type((n,), dtype), *(Type(np.shape(value), getattr(value, "dtype", None)) for value in data)]
    slots, (work, held) = tuple(range(len(types))), cost or _UNKNOWN_COST
    m, outputs = body.out_avals[0].shape[0], Type(body.out_avals[-1].shape, dtype)

    def call(which: int, seeds: Sequence[Type], gives: Sequence[Type]) -> Block:
        """Body `which`, on x and the data and any seeds. It may have been traced in fewer bits than x has."""
        (jaxpr, own), first = lifted[which], 1 + len(arrays) + which * len(lifted[0][1])

        def apply(*values: Any, **_: Any) -> list[Any]:
            inputs = [*values[first : first + len(own)], *values[: 1 + len(arrays)], *values[len(slots) :]]
            inputs = [value.astype(traced_type(var).dtype) for value, var in zip(inputs, jaxpr.jaxpr.invars)]
            return [part.astype(dtype) for part in core.jaxpr_as_fun(jaxpr)(*inputs)[-len(gives) :]]

        takes, results = (-1,) * len(seeds), tuple(range(len(slots), len(slots) + len(gives)))
        params = {"work": work, "held": held}
        return Block(takes, (Op("call", apply, params, slots + takes, results, (*types, *seeds), (*gives,)),), results)

    (op,) = (value := call(0, [], [outputs])).ops
    if kind is not None:
        slope = call(1, [outputs], types[:1]) if kind == "custom_vjp" else call(1, types[:1], [outputs] * 2)
        op = op._replace(name=kind, apply=None, params={"moving": (0,), "once": True}, blocks=(value, slope))
    try:
        key, shareable = repr((kind, types, m, [describe(jaxpr) for jaxpr, _ in lifted])), True
    except UnknownError:
        eqns = [eqn for jaxpr, _ in lifted for eqn in within(jaxpr.eqns)]  # enough to see that a number has changed
        literals = [describe(np.asarray(a.val)) for eqn in eqns for a in eqn.invars if isinstance(a, core.Literal)]
        key, shareable = repr((kind, types, [eqn.primitive.name for eqn in eqns], literals)), False
    key, habits = hashlib.sha256(key.encode()).hexdigest(), _habits([eqn for each in bodies for eqn in each.eqns])
    whole = Program(n, outputs.shape[0], [op], list(slots[1:]), {}, op.outputs[0], key, shareable, habits)
    if len(body.out_avals) == 1:
        return whole, data
    cut = Op("head", lambda f: f[:m], {}, op.outputs, (-2,), op.gives, (Type((m,), dtype),))
    return Program(n, m, [op, cut], whole.data_slots, {}, -2, key, shareable, habits, joint=whole), data
