"""From what JAX traced to our own operations.

Nested calls are inlined, whatever does not depend on x is evaluated at once, and every number becomes data. Custom
rules are traced here and now, so that they never read the user's globals again.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from . import callbacks
from .equations import CUSTOM, PLACEMENTS, as_function, binder, called, nested, opened, spec, traced_type, within
from .fingerprint import UnknownError, describe, is_foreign
from .folding import fold
from .library import library_name, logaddexp, sort
from .operations import NOT_DIFFERENTIABLE, Block, Op, Type, needed
from .scope import Occasion

DERIVATIVES = 2
"""The most that any kernel takes."""

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
_REAL = (np.float32, np.float64)


class EscapedError(Exception):
    """A custom rule closes over a traced value, which no longer exists when the rule is read."""


def _is_solver(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is a library's machinery, whose parts have no derivatives of their own.

    That is a body with another library's primitives, short of further calls; or an open-ended loop under a rule.
    """

    def holds_foreign(eqn: core.JaxprEqn) -> bool:
        return any(is_foreign(inner) or (called(inner) is None and holds_foreign(inner)) for inner in nested(eqn))

    ruled = eqn.primitive.name == "custom_vjp_call"
    return holds_foreign(eqn) or (ruled and any(inner.primitive.name == "while" for inner in within(nested(eqn))))


class Flattener:
    """Collects operations. With `widen`, what was traced in 32 bits will run in 64."""

    def __init__(self, occasion: Occasion, widen: bool) -> None:
        self.ops: list[Op] = []
        self.fixed: dict[int, Any] = {}
        self.types: dict[int, Type] = {}
        self.captured: list[Any] = []
        self.shareable = True
        """Whether the operations' descriptions say all that they do."""
        self._occasion, self._widen = occasion, widen
        self._slots, self._depth = itertools.count(), 0

    def slot(self, kind: Type) -> int:
        """A new slot, for a value that is not known yet."""
        slot = next(self._slots)
        self.types[slot] = kind
        return slot

    def hold(self, value: Any) -> int:
        """A new slot, for a known value."""
        if isinstance(value, jax.core.Tracer):
            raise EscapedError
        if isinstance(value, jax.Ref):  # every evaluation starts from the contents that it has now
            self.shareable = False
            contents = self.hold(value[...])
            return self._emit("new_ref", jax.new_ref, {}, [contents], [self.types[contents]], acts=True)[0]
        if not (isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)):
            value = np.asarray(value)
            value = value.astype(self._wider(value.dtype), copy=False)
        slot = self.slot(Type(value.shape, value.dtype))
        self.fixed[slot] = value
        return slot

    def walk(self, body: Any, inputs: Sequence[int], derivatives: int = DERIVATIVES) -> list[int]:
        """Add a jaxpr's equations, ready for that many derivatives, and give the slots of its results."""
        jaxpr, constants = opened(body)
        if not self._depth:
            self.captured += [constant for constant in constants if not isinstance(constant, jax.Ref)]
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(self._constant, constants), *inputs], strict=True))

        def read(atom: Any) -> int:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            return self.hold(np.asarray(atom.val, traced_type(atom).dtype))

        for eqn in jaxpr.eqns:
            slots.update(zip(eqn.outvars, self._apply(eqn, [read(atom) for atom in eqn.invars], derivatives)))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, constant: Any) -> int:
        original = self._occasion.original(constant) if self._widen else constant
        return self.hold(original if getattr(original, "dtype", None) == np.float64 else constant)

    def _wider(self, dtype: Any) -> Any:
        return _WIDER.get(dtype, dtype) if self._widen and isinstance(dtype, np.dtype) else dtype

    def _types(self, atoms: Sequence[Any]) -> list[Type]:
        return [Type(shape, self._wider(dtype)) for shape, dtype in map(traced_type, atoms)]

    def _emit(
        self,
        name: str,
        apply: Callable[..., Any] | None,
        params: dict[str, Any],
        inputs: Sequence[int],
        gives: Sequence[Type],
        blocks: Sequence[Block] = (),
        acts: bool = False,
    ) -> list[int]:
        read = [slot for block in blocks for op in block.ops for slot in op.inputs]
        read += [slot for block in blocks for slot in block.outputs]
        inputs = (*inputs, *dict.fromkeys(slot for slot in read if slot in self.fixed and slot not in inputs))
        takes, outputs = tuple(self.types[slot] for slot in inputs), tuple(map(self.slot, gives))
        op = Op(name, apply, params, inputs, outputs, takes, tuple(gives), tuple(blocks), acts)
        # In a block it may lie on a branch that is never taken, so what can fail or run on is left for that time.
        waits = acts or (self._depth and (blocks or name == "foreign"))
        if not waits and all(slot in self.fixed for slot in inputs):
            self.fixed.update(zip(outputs, fold(op, [self.fixed[slot] for slot in inputs])))
        else:
            self.ops.append(op)
        return list(outputs)

    @contextlib.contextmanager
    def _apart(self) -> Iterator[list[Op]]:
        """Collect the operations of a block."""
        outer, self.ops = self.ops, []
        self._depth += 1
        try:
            yield self.ops
        finally:
            self.ops, self._depth = outer, self._depth - 1

    def _block(self, body: Any, outer: Sequence[int], derivatives: int) -> Block:
        """A body whose first arguments are these slots, and whose others are its own."""
        own = tuple(map(self.slot, self._types(opened(body)[0].invars[len(outer) :])))
        with self._apart() as ops:
            outputs = tuple(self.walk(body, [*outer, *own], derivatives))
        return Block(own, needed(ops, outputs), outputs)

    def _apply(self, eqn: core.JaxprEqn, inputs: list[int], derivatives: int) -> list[int]:
        name, params = eqn.primitive.name, eqn.params
        if name in PLACEMENTS:
            return inputs
        if derivatives and _is_solver(eqn):
            value = functools.partial(self._apply, eqn, inputs, 0)
            return self._with_rule(["custom_vjp", "custom_jvp"], eqn, inputs, value, 1, once=True)
        if called(eqn) is not None:
            return self.walk(called(eqn), inputs, derivatives)
        if name == "cond" and inputs[0] in self.fixed and params.keys() == {"branches"}:
            return self.walk(params["branches"][int(self.fixed[inputs[0]])], inputs[1:], derivatives)
        if name in CUSTOM and "call_jaxpr" in params:
            gives = self._types(eqn.outvars)
            entrywise = all(self.types[slot].shape in ((), gives[0].shape) for slot in inputs)
            entrywise = entrywise and _pairs_alike(params["call_jaxpr"])
            if library_name(eqn) == "logaddexp" and len(inputs) == 2 and entrywise and gives[0].dtype in _REAL:
                return self._emit("logaddexp", logaddexp, {}, inputs, gives)
            value = functools.partial(self.walk, params["call_jaxpr"], inputs, 0)
            return self._with_rule([CUSTOM[name]], eqn, inputs, value, derivatives)
        if call := callbacks.stand_in(eqn):
            self.shareable = False
            return self._as_traced("foreign", eqn, call, {}, inputs)
        if name == "sort" and len(inputs) == 1 and self.types[inputs[0]].dtype in _REAL and "dimension" in params:
            return self._emit(name, sort, {"dimension": params["dimension"]}, inputs, self._types(eqn.outvars))
        if (results := self._control_flow(eqn, inputs, derivatives)) is not None:
            return results
        try:
            describe(eqn)
        except UnknownError:
            return self._unknown(eqn, inputs, derivatives)
        return self._known(eqn, inputs)

    def _known(self, eqn: core.JaxprEqn, inputs: list[int]) -> list[int]:
        name, params = eqn.primitive.name, {key: self._wider(value) for key, value in eqn.params.items()}
        if self._widen and params.get("update_jaxpr") is not None:  # a scatter's rule for combining two entries
            combine = core.jaxpr_as_fun(core.ClosedJaxpr(params["update_jaxpr"], params["update_consts"]))
            entry = jax.ShapeDtypeStruct((), self.types[inputs[0]].dtype)
            params["update_jaxpr"] = jax.make_jaxpr(combine)(entry, entry).jaxpr
        elif name == "bitcast_convert_type" or any(core.jaxprs_in_params(params)):
            return self._as_traced(name, eqn, binder(eqn.primitive), eqn.params, inputs)
        return self._emit(name, binder(eqn.primitive), params, inputs, self._types(eqn.outvars))

    def _as_traced(
        self, name: str, eqn: core.JaxprEqn, apply: Callable[..., Any], params: dict[str, Any], inputs: list[int]
    ) -> list[int]:
        """An operation that cannot be widened, and so runs on the types that it was traced with."""
        inputs = [self._converted(slot, traced_type(atom)) for slot, atom in zip(inputs, eqn.invars)]
        outputs = self._emit(name, apply, params, inputs, list(map(traced_type, eqn.outvars)))
        return list(map(self._converted, outputs, self._types(eqn.outvars)))

    def _converted(self, slot: int, kind: Type) -> int:
        if self.types[slot].dtype == kind.dtype:
            return slot
        params = {"new_dtype": kind.dtype}
        return self._emit("convert_element_type", lax.convert_element_type, params, [slot], [kind])[0]

    def _control_flow(self, eqn: core.JaxprEqn, inputs: list[int], derivatives: int) -> list[int] | None:
        """A loop or a branch, if the equation is one whose layout we know."""
        name, params = eqn.primitive.name, eqn.params
        own: dict[str, Any]
        if name == "cond" and params.keys() == {"branches"}:
            blocks, own = [self._block(branch, inputs[1:], derivatives) for branch in params["branches"]], {}
        elif name == "while" and params.keys() == {"cond_nconsts", "cond_jaxpr", "body_nconsts", "body_jaxpr"}:
            first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            test = self._block(params["cond_jaxpr"], inputs[:first], 0)
            blocks, own = [test, self._block(params["body_jaxpr"], inputs[first:second], derivatives)], {}
            inputs = inputs[second:] + inputs[:second]
        elif name == "scan" and (own := _scan_layout(eqn)):
            shared = len(inputs) - own["carried"] - own["scanned"]
            blocks, inputs = (
                [self._block(params["jaxpr"], inputs[:shared], derivatives)],
                inputs[shared:] + inputs[:shared],
            )
        else:
            return None
        acts = any(op.acts for block in blocks for op in block.ops)
        return self._emit(name, None, own, inputs, self._types(eqn.outvars), blocks, acts)

    def _unknown(self, eqn: core.JaxprEqn, inputs: list[int], derivatives: int) -> list[int]:
        """Call it whole, in kernels that no other problem shares, with the derivative that JAX gives it now."""
        self.shareable, call = False, as_function(eqn)
        gives = self._types(eqn.outvars)
        if eqn.effects:
            return self._emit(eqn.primitive.name, call, {}, inputs, gives, acts=True)
        if (
            _result_types(jax.vmap(call), [Type((1, *shape), own) for shape, own in map(traced_type, eqn.invars)])
            is None
        ):
            call = jax.custom_batching.sequential_vmap(call)
        value = functools.partial(self._as_traced, "foreign", eqn, call, {}, inputs)
        if self._widen and not nested(eqn) and _result_types(call, [self.types[slot] for slot in inputs]) == gives:
            value = functools.partial(self._emit, "foreign", call, {}, inputs, gives)
        return self._with_rule(["custom_vjp", "custom_jvp"], eqn, inputs, value, derivatives)

    def _with_rule(
        self,
        kinds: Sequence[str],
        eqn: core.JaxprEqn,
        inputs: list[int],
        value: Callable[[], list[int]],
        derivatives: int,
        once: bool = False,
    ) -> list[int]:
        """An operation whose derivative is not that of its `value`, but the first kind that JAX can make of it.

        With `once`, that rule is not to be differentiated in its turn.
        """
        moving = tuple(i for i, slot in enumerate(inputs) if slot not in self.fixed and self.types[slot].inexact)
        gives = self._types(eqn.outvars)
        if not (derivatives and moving and any(result.inexact for result in gives)):
            return value()
        with self._apart() as ops:
            outputs = tuple(value())
        blocks, params = [Block((), needed(ops, outputs), outputs)], dict[str, Any](moving=moving, once=once)
        params["library"] = library_name(eqn)
        for kind in kinds:
            try:
                with self._occasion.tracing():
                    rule = _trace_rule(kind, eqn, moving)
            except jax.errors.UnexpectedTracerError as error:
                raise EscapedError from error
            except NOT_DIFFERENTIABLE as error:
                kind, params["failure"] = "custom_jvp", str(error)  # a fault only if this derivative is ever needed
            else:
                blocks.append(self._block(rule, inputs, derivatives - 1))
                break
        return self._emit(kind, None, params, inputs, gives, blocks, any(op.acts for op in blocks[0].ops))


def _pairs_alike(body: Any) -> bool:
    """Whether a function of two arrays pairs their entries by place, which under `vmap` it may not."""
    return all(eqn.primitive.name != "transpose" for eqn in within(body.eqns))


def _result_types(call: Callable[..., list[Any]], takes: Sequence[Type]) -> list[Type] | None:
    try:
        results = jax.eval_shape(call, *(jax.ShapeDtypeStruct(*kind) for kind in takes))
    except NOT_DIFFERENTIABLE:
        return None
    return [Type(result.shape, result.dtype) for result in results]


def _scan_layout(eqn: core.JaxprEqn) -> dict[str, Any]:
    """How many operands are carried and scanned, from their ranks, since the parameters differ between versions."""
    if not eqn.params.keys() >= {"jaxpr", "length", "reverse", "unroll"}:
        return {}
    body = opened(eqn.params["jaxpr"])[0]
    if (len(body.invars), len(body.outvars)) != (len(eqn.invars), len(eqn.outvars)):
        return {}
    sliced, stacked = (
        [traced_type(outer).shape != traced_type(inner).shape for outer, inner in zip(*pair)]
        for pair in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    if sliced != sorted(sliced) or stacked != sorted(stacked):
        return {}
    counts = {"carried": stacked.count(False), "scanned": sliced.count(True)}
    return counts | {key: eqn.params[key] for key in ("length", "reverse", "unroll")}


def _trace_rule(kind: str, eqn: core.JaxprEqn, moving: tuple[int, ...]) -> Any:
    """The derivative of one equation, in the form that `_operations` describes for this kind of rule."""
    call, count = as_function(eqn), len(eqn.invars)
    inexact = [i for i, atom in enumerate(eqn.outvars) if traced_type(atom).inexact]

    def rule(*values: Any) -> list[Any]:
        def of_moving(*moved: Any) -> list[Any]:
            changed = dict(zip(moving, moved))
            return call(*(changed.get(i, values[i]) for i in range(count)))

        at = [values[i] for i in moving]
        if kind == "custom_jvp":
            results, tangents = jax.jvp(of_moving, at, list(values[count:]))
            return [*results, *(tangents[i] for i in inexact)]
        pullback = jax.vjp(lambda *moved: [part for i, part in enumerate(of_moving(*moved)) if i in inexact], *at)[1]
        return list(pullback(list(values[count:])))

    seeds = [eqn.invars[i] for i in moving] if kind == "custom_jvp" else [eqn.outvars[i] for i in inexact]
    return jax.make_jaxpr(rule)(*map(spec, [*eqn.invars, *seeds]))
