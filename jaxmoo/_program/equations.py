"""Reading what JAX traced, and running it again with some equations exchanged."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .operations import Type

Exchange = Callable[[core.JaxprEqn], Callable[..., Sequence[Any]] | None]
"""Gives the function to call in place of an equation, or None for one that stays."""

CUSTOM = {"custom_jvp_call": "custom_jvp", "custom_vjp_call": "custom_vjp"}
PLACEMENTS = {"device_put", "sharding_constraint", "reshard"}  # the engine decides where a kernel runs
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}


def opened(body: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants. Newer versions of JAX have one class for both kinds of jaxpr."""
    return (body.jaxpr, body.consts) if isinstance(body, core.ClosedJaxpr) else (body, ())


def called(eqn: core.JaxprEqn) -> Any:
    """The body of an equation that is nothing but a call, or else None."""
    return eqn.params.get(_CALLS.get(eqn.primitive.name, ""))


def nested(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    """The equations directly inside an equation's bodies."""
    return [inner for body in core.jaxprs_in_params(eqn.params) for inner in body.eqns]


def within(eqns: Sequence[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """The equations, and all those inside them."""
    for eqn in eqns:
        yield eqn
        yield from within(nested(eqn))


def spec(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)


def traced_type(atom: Any) -> Type:
    return Type(tuple(getattr(atom.aval, "shape", ())), getattr(atom.aval, "dtype", None))


def binder(primitive: core.Primitive) -> Callable[..., Any]:
    return lambda *values, **params: primitive.bind(*values, **primitive.get_bind_params(params))


def as_function(eqn: core.JaxprEqn) -> Callable[..., list[Any]]:
    def call(*values: Any) -> list[Any]:
        result = binder(eqn.primitive)(*values, **eqn.params)
        return list(result) if eqn.primitive.multiple_results else [result]

    return call


def _is_number(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and traced_type(atom).inexact


def numbers(body: Any) -> Iterator[Any]:
    """The constants and the inexact literals of a body and its calls, in the order in which `evaluate` reads them."""

    def literals(atoms: Sequence[Any]) -> list[np.ndarray]:
        return [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if _is_number(atom)]

    jaxpr, constants = opened(body)
    yield from constants
    for eqn in jaxpr.eqns:
        yield from literals(eqn.invars)
        if called(eqn) is not None:
            yield from numbers(called(eqn))
    yield from literals(jaxpr.outvars)


def evaluate(body: Any, inputs: Sequence[Any], exchange: Exchange, supply: Iterator[Any] | None = None) -> list[Any]:
    """Bind each equation, as JAX would. `supply` gives values to use in place of the body's `numbers`."""
    jaxpr, constants = opened(body)
    constants = [next(supply) for _ in constants] if supply else constants
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        if supply and _is_number(atom):
            return next(supply)
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        values = list(map(read, eqn.invars))
        if called(eqn) is not None:
            results: Sequence[Any] = evaluate(called(eqn), values, exchange, supply)
        elif function := exchange(eqn):
            results = function(*values)
        elif any(map(exchange, within(nested(eqn)))):
            params = {key: _exchanged(value, exchange) for key, value in eqn.params.items()}
            results = as_function(eqn.replace(params=params))(*values)
        else:
            results = as_function(eqn)(*values)
        known.update(zip(eqn.outvars, results))
    return list(map(read, jaxpr.outvars))


def _exchanged(value: Any, exchange: Exchange) -> Any:
    """A parameter, with any bodies in it traced again."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_exchanged(part, exchange) for part in value])
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr) or not any(map(exchange, within(value.eqns))):
        return value
    traced = jax.make_jaxpr(functools.partial(evaluate, value, exchange=exchange))
    closed = traced([spec(var) for var in opened(value)[0].invars])
    return closed if isinstance(value, core.ClosedJaxpr) else closed.jaxpr
