"""The user's objectives as a flat list of operations, run on all variables or on a few.

On a support, x is a short vector of values at known indices. Products with the data then need only the
matching rows, which cuts their cost from n to s. The result is the same number, not an approximation.
"""

import collections
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import lapack
from .degrees import by_entry, degrees
from .kinks import Kink
from .operations import STEEP_AT_ZERO, Op, Type, everywhere, run
from .rules import RULES, narrowed
from .supports import Support, Window

_TRANSCENDENTAL = frozenset(
    """exp expm1 log log1p logistic tanh sin cos pow erf logaddexp sort top_k soft_abs soft_max soft_min
    soft_modulus""".split()  # noqa: SIM905
)
_LAYERS = "dot_general", "conv_general_dilated"
_MOST_FORMS = 32  # a product of two functions of x with no more results than this may be a quadratic form each


class Habits(NamedTuple):
    """What the engine must allow for in a function."""

    factorises: bool = False  # it calls LAPACK
    solitary: bool = False  # under `vmap` a lane would run branches that it does not take, or fail with another
    may_stall: bool = False  # a call may take any time


@dataclasses.dataclass(eq=False)
class Program:
    """Operations without their data, shared by all problems that trace alike."""

    n: int
    m: int
    ops: list[Op]
    data_slots: list[int]
    windows: dict[int, Window]
    output: int
    key: str  # a digest of the operations
    shareable: bool  # whether the key says all that they do
    habits: Habits = dataclasses.field(default_factory=Habits)
    gradient: str = "reverse"
    hessian: str = "forward"
    smooth: "Program | None" = None  # with a stand-in for each kink; its data end with their widths
    joint: "Program | None" = None  # the objectives, followed by the constraints' values
    kinks: Sequence[Kink] = ()  # of both
    kernels: collections.OrderedDict[Any, Any] = dataclasses.field(default_factory=collections.OrderedDict)

    @functools.cached_property
    def _costs(self) -> list[tuple[float, float]]:
        return [_cost(op) for op in self.ops]

    @functools.cached_property
    def _totals(self) -> dict[int | None, tuple[float, float]]:
        return {}

    @functools.cached_property
    def steep(self) -> bool:
        """Whether `offset` can change anything."""
        return any(op.name in STEEP_AT_ZERO for op in everywhere(self.ops))

    @functools.cached_property
    def quadratic(self) -> bool:
        """Whether every output is provably a polynomial of degree 2 at most."""
        return degrees(self.ops).get(self.output, 0) <= 2

    @functools.cached_property
    def deep(self) -> bool:
        """Whether x passes through a loop, a factorisation, a call out of JAX, or layers that multiply by it again."""
        moving = {slot for op in self.ops for slot in op.outputs} | {0}
        layers = (op for op in self.ops if op.name in _LAYERS and moving.issuperset(op.inputs))
        loops = any(op.name in ("scan", "while", "call") for op in everywhere(self.ops))
        return loops or any(self.habits) or any(_size(op.gives[0]) > _MOST_FORMS for op in layers)

    @functools.cached_property
    def stepped(self) -> bool:
        """Whether it rounds, so that its gradient, as in a quantised network, may not be the slope of its values."""
        return any(op.name in ("round", "floor", "ceil", "sign") for op in everywhere(self.ops))

    @functools.cached_property
    def has_tangents(self) -> bool:
        """Whether forward mode reaches the outputs, which it does not through a `custom_vjp`."""
        return all(op.name not in ("custom_vjp", "sparse_product") for op in everywhere(self.ops))

    def without(self, form: str) -> "Program":
        """The same, without its "stand-ins" for kinks, or its rules for "supports"."""
        smooth, joint = (version and version.without(form) for version in (self.smooth, self.joint))
        changes: dict[str, Any] = {"smooth": smooth, "windows": {}} if form == "supports" else {"kinks": ()}
        own: dict[str, Any] = {
            "key": f"{self.key} without {form}",
            "kernels": collections.OrderedDict(),
            "smooth": None,
        }
        return dataclasses.replace(self, joint=joint, **own | changes)

    def output_degrees(self) -> np.ndarray:
        """(m,) a bound on each output's degree as a polynomial."""
        known = degrees(self.ops)
        return by_entry(self.ops, self.output, self.m, lambda slot: known.get(slot, 0), self.data_slots)

    def kinked_outputs(self) -> np.ndarray:
        """(m,) whether a blur may change each output."""
        if (smooth := self.smooth) is None:
            return np.zeros(self.m, bool)
        blurred = set(smooth.data_slots) - set(self.data_slots)
        for op in smooth.ops:
            if blurred.intersection(op.inputs):
                blurred.update(op.outputs)
        return by_entry(smooth.ops, smooth.output, self.m, blurred.__contains__)

    @functools.cached_property
    def blurs_constraints(self) -> bool:
        """Whether a constraint has kinks, besides those of limits on distances, which need no blur."""
        return self.joint is not None and bool((self.joint.kinked_outputs() & ~self.joint.l1_outputs())[self.m :].any())

    @functools.cached_property
    def needs_blur(self) -> bool:
        return self.smooth is not None or self.blurs_constraints

    def l1_outputs(self) -> np.ndarray:
        """(m,) whether each output is Σ|x − c|."""
        return self._centre_slots >= 0

    def l1_centres(self, data: Sequence[Array]) -> dict[int, np.ndarray]:
        """For each output that is Σ|x − c|, its c (n,)."""
        fixed, slots = self._start(data) | {0: 0.0}, self._centre_slots.tolist()
        return {j: np.broadcast_to(np.asarray(fixed[slot], float), self.n) for j, slot in enumerate(slots) if slot >= 0}

    @functools.cached_property
    def _centre_slots(self) -> np.ndarray:
        """(m,) the slot of each output's c: 0 for the origin, and −1 for any other function than Σ|x − c|."""
        makers, fixed = {slot: op for op in self.ops for slot in op.outputs}, {0, *self.data_slots}

        def centre_slot(slot: int) -> int:
            for name in "reduce_sum", "abs":
                if slot not in makers or makers[slot].name != name or makers[slot].takes[0].shape != (self.n,):
                    return -1
                slot = makers[slot].inputs[0]
            op = makers.get(slot)
            if op and op.name == "sub" and op.inputs.count(0) == 1 and max(op.inputs) in fixed:
                return max(op.inputs)
            return -1 if slot else 0

        return by_entry(self.ops, self.output, self.m, centre_slot).astype(int)

    def _start(self, data: Sequence[Array]) -> dict[int, Any]:
        return dict(zip(self.data_slots, data))

    def dense(self, data: Sequence[Array], x: Array, offset: float = 0) -> Array:
        """F(x): (n,) -> (m,)."""
        return self._everything(data, x, offset)[self.output]

    def kink_arguments(self, data: Sequence[Array], x: Array) -> list[tuple[Array, ...]]:
        """At x, the values that each kink acts on."""
        smooth = (self.joint or self).smooth
        assert smooth is not None
        tiny = [
            jnp.full(kink.kind.shape, jnp.finfo(kink.kind.dtype).tiny ** 0.25, kink.kind.dtype) for kink in self.kinks
        ]
        known = smooth._everything([*data, *tiny], x, 0)
        return [tuple(known[slot] for slot in kink.measured) for kink in self.kinks]

    def _everything(self, data: Sequence[Array], x: Array, offset: float) -> dict[int, Any]:
        known = self._start(data) | {0: x}
        for op in self.ops:
            values = [known[slot] for slot in op.inputs]
            known.update(zip(op.outputs, _product(op, *values) if op.rule == "matrix" else run(op, values, offset)))
        return known

    def restrict(self, data: Sequence[Array], index: Array) -> Callable[[Array, float], Array]:
        """F as a function of the entries at `index` (w,), the rest being 0. An index of n is padding.

        The rows of the data are gathered here, once, so that a loop over the result does not repeat that.
        """
        if not self.windows:
            return functools.partial(self._spread, data, index)
        support = Support(
            self._start(data), index, self.windows, narrowed(self.ops, self.windows, self.output, len(index))
        )
        for op in self.ops:
            if (prepared := RULES[op.rule].prepare(op, support)) is not None:
                support.prepared[op.outputs[0]] = prepared

        def function(z: Array, offset: float = 0) -> Array:
            on = copy.copy(support)
            on.known, on.offset = support.known | {0: jnp.where(support.inside((0, self.n)), z, 0)}, offset
            for op in self.ops:
                on.known.update(zip(op.outputs, RULES[op.rule].run(op, on)))
            return on.whole(self.output)

        return function

    def _spread(self, data: Sequence[Array], index: Array, z: Array, offset: float = 0) -> Array:
        return self.dense(data, jnp.zeros(self.n, z.dtype).at[index].add(z, mode="drop"), offset)

    def cost(self, width: int | None = None) -> tuple[float, float]:
        """Rough operation count and floats held for one evaluation, on a support of `width` if given."""
        if width not in self._totals:
            self._totals[width] = self._total_cost(width)
        return self._totals[width]

    def _total_cost(self, width: int | None) -> tuple[float, float]:
        work = held = float(width or self.n)
        for op, (flops, size) in zip(self.ops, self._costs):
            window = next((self.windows[slot] for slot in op.inputs if slot in self.windows), None)
            if width and window:
                flops, size = RULES[op.rule].cost(flops, size, width, window[1] - window[0])
            work, held = work + flops, held + size
        sweeps = (width or self.n) if self.gradient == "forward" else 1  # a derivative takes one for each variable
        return sweeps * work, sweeps * held

    def rows_read(self, width: int) -> float:
        """The rows of data that an evaluation on a support passes over."""
        narrow = narrowed(self.ops, self.windows, self.output, width) if self.windows else {}
        products = [
            op for op in self.ops if op.name in ("dot_general", "sparse_product") and op.outputs[0] not in narrow
        ]
        return max([_size(op.gives[0]) for op in products], default=0)

    def gathered(self, width: int) -> float:
        """Floats that `restrict` copies out of the data."""
        return float(sum(RULES[op.rule].copied(op, width) for op in self.ops if op.rule != "dense"))


def _product(op: Op, vector: Array, matrix: Array) -> list[Array]:
    shape, dtype = op.gives[0]
    return [(vector @ matrix).reshape(shape).astype(dtype)]


def _size(kind: Type) -> int:
    return math.prod(kind.shape)


def _cost(op: Op) -> tuple[float, float]:
    """Work is in multiply-adds of a matrix product; an elementwise operation is worth several."""
    size = float(sum(map(_size, op.gives)))
    blocks = op.blocks[:1] if op.name.startswith("custom") else op.blocks  # a rule is not part of the value
    if inner := [_cost(part) for block in blocks for part in block.ops]:
        repeats = op.params.get("length", 20 if op.name == "while" else 1)
        return repeats * sum(work for work, _ in inner), repeats * sum(held for _, held in inner)
    if op.name in ("soft_sort", "soft_extreme"):
        return 100.0 * _size(op.takes[0]) * len(op.params.get("cuts", [1])), 4.0 * _size(op.takes[0])
    if op.name == "call":
        return op.params["work"], op.params["held"]
    if op.name in lapack.ROUTINES or op.name == "custom_linear_solve":
        largest = max(op.takes, key=_size)
        return _size(largest) * (40.0 + max(largest.shape, default=1)), size
    if op.name == "dot_general":
        return size * math.prod(op.takes[0].shape[axis] for axis in op.params["dimension_numbers"][0][0]), size
    if op.name == "conv_general_dilated":
        return size * _size(op.takes[1]) / op.takes[1].shape[op.params["dimension_numbers"].rhs_spec[0]], size
    if op.name == "fft":
        return 3.0 * _size(op.takes[0]) * math.log2(math.prod(op.params["fft_lengths"]) + 1), size
    if op.name == "sparse_product":
        return 16.0 * _size(op.takes[1]) + size, _size(op.takes[1]) + size
    if op.name.startswith("bcoo"):
        return 8.0 * _size(op.takes[0]) + size, _size(op.takes[0]) + size
    return (40.0 if op.name in _TRANSCENDENTAL else 2.0) * max([size, *map(_size, op.takes)]), size
