"""The program again, with a stand-in for every kink that its derivatives can feel."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..flatten import Flattener
from ..operations import Block, Op, Type, needed
from . import stand_ins
from .order import MOST_CUTS, cuts_of
from .repeats import without_repeats
from .switches import Switches

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "abs": stand_ins.soft_abs,
    "max": stand_ins.soft_max,
    "min": stand_ins.soft_min,
}
_EXTREMES = {"reduce_max": 1, "reduce_min": -1}
_RUNNING = {"cummax": 1, "cummin": -1}
_CONTROL = {"scan", "while", "cond"}
_FLAT = {"stop_gradient", "sign", "floor", "ceil", "round"}


class Kink(NamedTuple):
    """A slot for a width, and the slots whose size or difference says how wide it should be."""

    width: int
    kind: Type
    measured: tuple[int, ...]
    how: str  # "entries", "spread" or "roots"


def smoothed(ops: Sequence[Op], outputs: Sequence[int], flat: Flattener) -> tuple[tuple[Op, ...], list[Kink]]:
    """The operations and their kinks. The results keep their slots."""
    kinks: list[Kink] = []

    def new_width(shape: tuple[int, ...], dtype: Any, measured: Sequence[int], how: str) -> int:
        kinks.append(Kink(flat.hold(np.broadcast_to(np.ones((), dtype), shape)), Type(shape, dtype), (*measured,), how))
        return kinks[-1].width

    soft = needed(_Rewriter(ops, outputs, flat, new_width).rewritten(), outputs)
    read = {slot for op in soft for slot in op.inputs}
    return soft, [kink for kink in kinks if kink.width in read]


def _real(kind: Type) -> bool:
    return kind.inexact and bool(jnp.issubdtype(kind.dtype, jnp.floating))


def _may_be_kinked(op: Op) -> bool:
    return any(kind.inexact if op.name in _CONTROL else _real(kind) for kind in op.gives)


def _is_square(op: Op | None) -> bool:
    if op is None:
        return False
    return (
        op.name in ("square", "squared_modulus")
        or (op.name == "mul" and op.inputs[0] == op.inputs[1])
        or (op.name == "integer_pow" and op.params["y"] == 2)
    )


class _Rewriter:
    def __init__(
        self, ops: Sequence[Op], results: Sequence[int], flat: Flattener, new_width: Callable[..., int]
    ) -> None:
        ops = without_repeats(ops, flat.fixed, results)
        self._ops, self._results, self._flat, self._new_width = ops, results, flat, new_width
        self._makers = {slot: op for op in ops for slot in op.outputs}
        self._readers: dict[int, list[Op]] = {}
        for op in ops:
            for slot in set(op.inputs):
                self._readers.setdefault(slot, []).append(op)
        self._switches = Switches(ops, flat.fixed)
        self._norms = [op for op in ops if self._is_norm(op)]

    def rewritten(self) -> list[Op]:
        others = (self._stand_in(op) if _may_be_kinked(op) else None for op in self._ops)
        return [new for op, ops in zip(self._ops, others) for new in ops or [op]]

    def _is_norm(self, op: Op) -> bool:
        if op.name != "sqrt" or (maker := self._makers.get(op.inputs[0])) is None:
            return False
        return _is_square(self._makers.get(maker.inputs[0]) if maker.name == "reduce_sum" else maker)

    def _is_positive(self, slot: int) -> bool:
        """Whether it is a sum of exponentials or squares, as under the `abs` in JAX's log-sum-exp."""
        if (op := self._makers.get(slot)) is None:
            return False
        sums = op.name in ("reduce_sum", "add", "broadcast_in_dim", "reshape", "squeeze")
        return op.name == "exp" or _is_square(op) or (sums and all(map(self._is_positive, op.inputs)))

    def _felt(self, kink: Op, zero_at_kink: bool = False) -> bool:
        """Whether the kink reaches a result's slope. It does not in a log-sum-exp, a squared hinge or Huber's loss."""
        own, waiting, seen = kink.outputs[0], [kink.outputs[0]], set[int]()
        while waiting:
            if (slot := waiting.pop()) in self._results:
                return True
            for op in self._readers.get(slot, []):
                hidden = op.name in _FLAT or (slot == own and zero_at_kink and self._flattens(op))
                if not hidden and not (kink.name == "abs" and self._only_far_from_zero(op, slot, own)):
                    fresh = {each for each, kind in zip(op.outputs, op.gives) if kind.inexact} - seen
                    seen |= fresh
                    waiting += fresh
        return False

    def _flattens(self, op: Op) -> bool:
        exponent = op.params.get("y", 0) if op.name != "pow" else self._flat.fixed.get(op.inputs[1], 0)
        return _is_square(op) or (op.name in ("pow", "integer_pow") and bool(np.all(exponent >= 2)))

    def _only_far_from_zero(self, op: Op, slot: int, size: int) -> bool:
        """Whether `op` takes the slot only where the value in `size` is above some limit."""
        test = self._makers.get(op.inputs[0]) if op.name == "select_n" and len(op.inputs) == 3 else None
        if test is None or test.name not in ("lt", "le", "gt", "ge") or test.inputs[1] not in self._flat.fixed:
            return False
        positive = bool(np.all(self._flat.fixed[test.inputs[1]] > 0))
        return test.inputs[0] == size and positive and slot != op.inputs[2 if test.name in ("lt", "le") else 1]

    def _op(self, name: str, apply: Callable[..., Any], inputs: Sequence[int], like: Op, **params: Any) -> Op:
        takes = tuple(self._flat.types[slot] for slot in inputs)
        return Op(name, apply, params, tuple(inputs), like.outputs[:1], takes, like.gives[:1])

    def _entrywise(self, name: str, inputs: Sequence[int], like: Op) -> Op:
        width = self._new_width(*like.gives[0], inputs, "entries")
        return self._op(f"soft_{name}", _ENTRYWISE[name], [*inputs, width], like)

    def _over_entries(self, name: str, apply: Callable[..., Any], op: Op, **params: Any) -> list[Op]:
        width = self._new_width((), op.gives[0].dtype, op.inputs[:1], "spread")
        return [self._op(name, apply, [op.inputs[0], width], op, **params)]

    def _between(self, like: Op) -> Op:
        """A pattern for an operation with a result of its own."""
        return like._replace(outputs=(self._flat.slot(like.gives[0]),))

    def _stand_in(self, op: Op) -> list[Op] | None:
        name, params, flat = op.name, op.params, self._flat
        if name in _ENTRYWISE and _real(op.takes[0]) and not (name == "abs" and self._is_positive(op.inputs[0])):
            zero = name == "abs" or any(not np.any(flat.fixed.get(slot, 1)) for slot in op.inputs)
            return [self._entrywise(name, op.inputs, op)] if self._felt(op, zero) else None
        if name == "abs" and not _real(op.takes[0]) and self._felt(op, True):
            width = self._new_width(*op.gives[0], op.outputs, "entries")
            return [self._op("soft_modulus", stand_ins.soft_modulus, [*op.inputs, width], op)]
        if params.get("library") == "relu" and self._felt(op, True):
            return [self._entrywise("max", [op.inputs[0], flat.hold(np.zeros((), op.gives[0].dtype))], op)]
        if name in _CONTROL:
            return self._with_blocks(op)
        if name in ("select_n", "mul"):
            return self._of_switch(op)
        if name == "sqrt":  # a single norm has its kink only at the origin, which Newton's method reaches by itself
            several = len(self._norms) > 1 or np.prod(op.gives[0].shape) > 1
            if several and self._is_norm(op) and self._felt(op, True):
                width = self._new_width(*op.gives[0], op.inputs, "roots")
                return [self._op("soft_sqrt", stand_ins.soft_sqrt, [*op.inputs, width], op)]
        if 0 in op.gives[0].shape or (name in _EXTREMES and 0 in op.takes[0].shape):
            return None
        if name not in ("clamp", "sort", "top_k", *_EXTREMES, *_RUNNING) or not self._felt(op):
            return None
        if name == "clamp":
            floor = self._entrywise("max", op.inputs[:2], self._between(op))
            return [floor, self._entrywise("min", [*floor.outputs, op.inputs[2]], op)]
        if name in _EXTREMES and params["axes"]:
            extreme = {"axes": tuple(params["axes"]), "sign": _EXTREMES[name]}
            return self._over_entries("soft_extreme", stand_ins.soft_extreme, op, **extreme)
        if name in _RUNNING:
            running = {"axis": params["axis"], "reverse": params["reverse"], "sign": _RUNNING[name]}
            return self._over_entries("soft_running", stand_ins.soft_running, op, **running)
        return self._of_order(op) if name in ("sort", "top_k") else None

    def _of_order(self, op: Op) -> list[Op] | None:
        if any(slot in self._readers or slot in self._results for slot in op.outputs[1:]):
            return None
        shape, rising = op.gives[0].shape, op.name == "sort"
        axis = op.params.get("dimension", op.params.get("axis", -1)) % len(shape)
        ranks = np.flip(np.indices(shape)[axis], axis) if rising else np.indices(shape)[axis]
        rows = np.expand_dims(np.arange(math.prod(np.delete(shape, axis))).reshape(np.delete(shape, axis)), axis)
        places, known = rows * (shape[axis] + 1) + ranks, (self._ops, self._flat.fixed, self._results)
        cuts = cuts_of(op.outputs[0], places, shape[axis], *known) | {shape[axis]}
        if len(cuts) > MOST_CUTS or cuts == {op.takes[0].shape[axis]}:
            return None
        layout = {"axis": axis, "cuts": tuple(sorted(cuts))}
        falling = self._over_entries("soft_sort", stand_ins.soft_sort, self._between(op) if rising else op, **layout)
        return [*falling, self._op("flip", jnp.flip, falling[0].outputs, op, axis=axis)] if rising else falling

    def _of_switch(self, op: Op) -> list[Op] | None:
        if (switch := self._switches.of(op)) is None:
            return None
        vanishes = not np.any(self._flat.fixed.get(switch.otherwise, 1) * switch.scale)
        if not self._felt(op, vanishes):
            return None
        hold, dtype = self._flat.hold, op.gives[0].dtype
        below = hold(np.zeros((), dtype)) if switch.below is None else switch.below
        larger = self._entrywise("max", [switch.above, below], self._between(op))
        numbers = [hold(np.asarray(part, dtype)) for part in (switch.scale, switch.factor)]
        return [larger, self._op("switched", _switched, [*larger.outputs, below, switch.otherwise, *numbers], op)]

    def _with_blocks(self, op: Op) -> list[Op] | None:
        """A loop's values cannot be seen from outside, so its kinks share one width, from what goes into it."""
        widths: dict[Any, int] = {}
        given = {slot: kind for slot, kind in zip(op.inputs, op.takes) if slot not in self._flat.fixed and kind.inexact}
        parts = [part for slot, kind in given.items() if not _real(kind) for part in self._parts(slot, kind)]
        moving = [slot for slot, kind in given.items() if _real(kind)] + [part.outputs[0] for part in parts]

        def shared_width(_: Any, dtype: Any, *__: Any) -> int:
            return (
                widths[dtype]
                if dtype in widths
                else widths.setdefault(dtype, self._new_width((), dtype, moving, "spread"))
            )

        def block(old: Block) -> Block:
            return old._replace(
                ops=needed(_Rewriter(old.ops, old.outputs, self._flat, shared_width).rewritten(), old.outputs)
            )

        if not moving:
            return None
        blocks = tuple(old if op.name == "while" and not place else block(old) for place, old in enumerate(op.blocks))
        read = (slot for each in blocks for inner in each.ops for slot in inner.inputs if slot in self._flat.fixed)
        # The parts are only measured, and stay in the program by being inputs.
        inputs = (*op.inputs, *dict.fromkeys(slot for slot in (*read, *moving) if slot not in op.inputs))
        takes = tuple(self._flat.types[slot] for slot in inputs)
        return [*parts, op._replace(blocks=blocks, inputs=inputs, takes=takes)]

    def _parts(self, slot: int, kind: Type) -> list[Op]:
        part = Type(kind.shape, np.finfo(kind.dtype).dtype)
        return [
            Op(name, apply, {}, (slot,), (self._flat.slot(part),), (kind,), (part,))
            for name, apply in (("real", jnp.real), ("imag", jnp.imag))
        ]


def _switched(larger: Any, below: Any, otherwise: Any, scale: Any, factor: Any) -> Any:
    return scale * otherwise + factor * (larger - below)
