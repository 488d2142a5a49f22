"""Tracing a user's function into a `Program` and its data, with a bounded cache of programs.

The cache is keyed on what was traced, never on the Python function: a function that reads a rebound global
gives new data, and a fresh closure over new numbers reuses the kernels that are already compiled.
"""

import collections
import hashlib
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ._program import Op, Program, Window, bind, classify, classify_patched

MAX_PROGRAMS = 16
_PATCH_FROM = 128  # below this n, a dense vector is as cheap
_programs: collections.OrderedDict[str, Program] = collections.OrderedDict()
_lock = threading.Lock()


class Traced(NamedTuple):
    """A program, the arrays that it runs on, its number of objectives, and the arrays that it captured."""

    program: Program
    data: tuple[Array, ...]
    m: int
    captured: list[Any]


class _Flattener:
    """Inlines nested calls, and evaluates at once whatever does not depend on x."""

    def __init__(self, n: int) -> None:
        self.ops: list[Op] = []
        self.fixed: dict[int, Any] = {}
        self.literals: dict[int, Any] = {}
        self.windows: dict[int, Window] = {0: (0, n)}
        self.captured: list[Any] = []
        self._matrices: dict[tuple[int, int], int] = {}
        self._patched: set[int] = set()
        self._wide = n >= _PATCH_FROM
        self._slots = itertools.count(1)

    def hold(self, value: Any) -> int:
        slot = next(self._slots)
        self.fixed[slot] = value
        return slot

    def walk(self, closed: core.ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        self.captured += closed.consts
        slots = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*map(self.hold, closed.consts), *inputs]))

        def read(atom: Any) -> int:
            dtype = atom.aval.dtype if isinstance(atom, core.Literal) else None  # type: ignore[attr-defined]
            return slots[atom] if dtype is None else self.hold(np.asarray(atom.val, dtype))

        for eqn in closed.jaxpr.eqns:
            slots.update(zip(eqn.outvars, self._apply(eqn, [read(atom) for atom in eqn.invars])))
        return [read(atom) for atom in closed.jaxpr.outvars]

    def _apply(self, eqn: core.JaxprEqn, inputs: list[int]) -> list[int]:
        if eqn.primitive.name == "jit":
            return self.walk(eqn.params["jaxpr"], inputs)
        if eqn.primitive.name in ("remat2", "checkpoint"):
            return self.walk(core.ClosedJaxpr(eqn.params["jaxpr"], ()), inputs)
        if all(slot in self.fixed for slot in inputs):
            return [self.hold(value) for value in bind(eqn, [self.fixed[slot] for slot in inputs])]
        if eqn.primitive.name == "pow" and isinstance(eqn.invars[1], core.Literal):
            self.literals[inputs[1]] = self.fixed[inputs[1]]  # the compiler simplifies known exponents
        windows = [self.windows.get(slot) for slot in inputs]
        rule, window = ("dense", None) if self._patched.intersection(inputs) else classify(eqn, windows)
        if rule == "dense" and self._wide and all(slot in self.fixed or slot in self.windows for slot in inputs):
            rule, window = classify_patched(eqn, windows)
        if rule == "dot" and any(slot in self.fixed for slot in inputs):
            side = int(inputs[1] in self.fixed)
            axis = eqn.params["dimension_numbers"][0][side][0]
            rule, inputs = "matrix", [inputs[1 - side], self._matrix(inputs[side], axis)]
        outputs = [next(self._slots) for _ in eqn.outvars]
        if window:
            self.windows[outputs[0]] = window
        if rule == "patch":
            self._patched.add(outputs[0])
        self.ops.append(Op(eqn, tuple(inputs), tuple(outputs), rule))
        return outputs

    def _matrix(self, slot: int, axis: int) -> int:
        """The operand with one contiguous row for each variable."""
        if (slot, axis) not in self._matrices:
            moved = np.moveaxis(np.asarray(self.fixed[slot]), axis, 0)
            self._matrices[slot, axis] = self.hold(np.ascontiguousarray(moved).reshape(len(moved), -1))
        return self._matrices[slot, axis]


def trace(function: Callable[..., Array], n: int, dtype: np.dtype, arrays: Sequence[Any]) -> Traced:
    """Trace `function(x, *arrays)`, which returns a vector. Call it inside the precision scope."""
    x = jax.ShapeDtypeStruct((n,), dtype)
    closed = jax.make_jaxpr(function)(x, *arrays)
    flat = _Flattener(n)
    (output,) = flat.walk(closed, [0, *map(flat.hold, arrays)])
    read = {slot for op in flat.ops for slot in op.inputs} | {output}
    slots = sorted(read & flat.fixed.keys() - flat.literals.keys())
    data = tuple(jax.device_put(_owned(flat.fixed[slot])) for slot in slots)
    program = Program(n, flat.ops, slots, flat.literals, flat.windows, output)
    key = _fingerprint(program, data, x)
    with _lock:
        if key not in _programs:
            program.hessian = _hessian_mode(program, data, x)
            _programs[key] = program
        _programs.move_to_end(key)
        program = _programs[key]
        while len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return Traced(program, data, closed.out_avals[0].shape[0], flat.captured)  # type: ignore[attr-defined]


def _owned(value: Any) -> Any:
    """On a CPU, JAX may share a NumPy array's memory, and the user may later write to it."""
    return value if isinstance(value, jax.Array) else np.array(value)


def _fingerprint(program: Program, data: Sequence[Array], x: jax.ShapeDtypeStruct) -> str:
    """A digest of the value and of its derivative, since custom rules show only in the second.

    It also settles `program.gradient`: reverse mode cannot pass a `while_loop`, and forward mode can.
    """

    def both(data: Sequence[Array], x: Array) -> tuple[Array, Array]:
        derive = jax.jacrev if program.gradient == "reverse" else jax.jacfwd
        return program.dense(data, x), derive(lambda x: program.dense(data, x))(x)

    try:
        closed = jax.make_jaxpr(lambda *inputs: both(*inputs))(data, x)
    except (ValueError, TypeError, NotImplementedError) as reverse_error:
        program.gradient = "forward"
        try:
            closed = jax.make_jaxpr(lambda *inputs: both(*inputs))(data, x)
        except (ValueError, TypeError, NotImplementedError):
            raise TypeError(
                f"JAX cannot differentiate the objectives: {reverse_error} "
                "Write them with jax.numpy, or give the step a rule with jax.custom_vjp."
            ) from reverse_error
    digest = hashlib.sha256(str(closed).encode())
    for constant in _constants(closed):
        digest.update(as_bytes(constant))
    return digest.hexdigest()


def as_bytes(array: Any) -> memoryview:
    """The contents of a NumPy array, a JAX array or a JAX random key."""
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _constants(node: Any) -> Iterator[Any]:
    if isinstance(node, core.ClosedJaxpr):
        yield from node.consts
        yield from _constants(node.jaxpr)
    elif isinstance(node, core.Jaxpr):
        for eqn in node.eqns:
            yield from (atom.val for atom in eqn.invars if isinstance(atom, core.Literal))
            yield from _constants(tuple(eqn.params.values()))
    elif isinstance(node, tuple | list):
        for item in node:
            yield from _constants(item)


def _hessian_mode(program: Program, data: Sequence[Array], x: jax.ShapeDtypeStruct) -> str:
    """The first way to differentiate the gradient that the program's custom rules allow."""
    if program.gradient == "forward":
        return "forward"

    def gradient(data: Sequence[Array], x: Array) -> Array:
        return jax.grad(lambda x: program.dense(data, x).sum())(x)

    trials: dict[str, Callable[..., Any]] = {
        "forward": lambda data, x: jax.jvp(lambda x: gradient(data, x), (x,), (x,)),
        "reverse": lambda data, x: jax.vjp(lambda x: gradient(data, x), x)[1](x),
    }
    for mode, trial in trials.items():
        try:
            # Forward mode through custom_vjp traces, and leaves this primitive, which fails only when run.
            if "custom_lin" not in str(jax.make_jaxpr(trial)(data, x)):
                return mode
        except (ValueError, TypeError, NotImplementedError):
            continue
    return "differences"
