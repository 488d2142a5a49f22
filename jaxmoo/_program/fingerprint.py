"""What identifies a program. Two with one digest compute the same values and derivatives from the same data."""

import enum
import functools
import hashlib
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .library import library_name
from .operations import Op

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic, type)


class UnknownError(Exception):
    """Something holds behaviour that a description cannot capture, such as a Python function."""


def as_bytes(array: Any) -> memoryview:
    """The contents of a NumPy array, a JAX array or a JAX random key."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


@functools.lru_cache(maxsize=1024)
def _belongs_to_jax(primitive: core.Primitive) -> bool:
    """Whether JAX's version fixes the primitive's meaning. Anyone may give their own the same name."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.") and module]
    usual = f"{primitive.name.replace('-', '_')}_p"
    if any(vars(module).get(usual) is primitive for module in modules):
        return True
    return any(value is primitive for module in modules for value in list(vars(module).values()))


def is_foreign(eqn: core.JaxprEqn) -> bool:
    """Whether the equation's primitive is another library's."""
    return not _belongs_to_jax(eqn.primitive)


def describe(value: Any) -> Any:
    """An equation or a parameter as nested tuples of text. Raises `UnknownError` unless that is all of it."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, core.JaxprEqn):
        if name := library_name(value):
            return name, describe(value.params["call_jaxpr"])
        if value.effects or is_foreign(value):
            raise UnknownError(value.primitive.name)
        return value.primitive.name, describe(value.params)
    if isinstance(value, Mapping):
        return tuple((key, describe(value[key])) for key in sorted(value))
    if isinstance(value, tuple | list):
        return tuple(map(describe, value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, str(value.dtype), hashlib.sha256(as_bytes(value)).hexdigest()
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _describe_body(value)
    if isinstance(value, jax.sharding.NamedSharding) and value.mesh.empty:
        return "None"
    if type(value).__module__.startswith("jax.") and type(value).__name__ == "SparseInfo":
        return describe(vars(value))
    raise UnknownError(type(value).__name__)


def _describe_body(body: Any) -> Any:
    jaxpr = body.jaxpr if isinstance(body, core.ClosedJaxpr) else body
    numbers: dict[Any, int] = {}

    def atoms(atoms: Sequence[Any]) -> Any:
        return tuple(
            (
                str(atom.aval),
                describe(atom.val) if isinstance(atom, core.Literal) else numbers.setdefault(atom, len(numbers)),
            )
            for atom in atoms
        )

    head = atoms([*jaxpr.constvars, *jaxpr.invars]), describe(getattr(body, "consts", ()))
    return (
        head,
        tuple((describe(eqn), atoms(eqn.invars), atoms(eqn.outvars)) for eqn in jaxpr.eqns),
        atoms(jaxpr.outvars),
    )


def digest(ops: Sequence[Op], data_slots: Sequence[int], outputs: Sequence[int], *context: Any) -> str:
    """A hash of the operations, whatever their slots' numbers. It leaves out the functions that they apply."""
    numbers = {slot: number for number, slot in enumerate([0, *data_slots])}

    def slots(slots: Sequence[int]) -> list[int]:
        return [numbers.setdefault(slot, len(numbers)) for slot in slots]

    def outline(op: Op) -> Any:
        blocks = [(slots(block.inputs), list(map(outline, block.ops)), slots(block.outputs)) for block in op.blocks]
        return op.name, describe(op.params), slots(op.inputs), op.takes, blocks, slots(op.outputs), op.gives, op.rule

    return hashlib.sha256(repr((context, list(map(outline, ops)), slots(outputs))).encode()).hexdigest()
