"""The user's objectives as a flat list of operations, run on all variables or on a few.

On a support, x is a short vector of values at known indices. Products with the data then need only the
matching rows, which cuts their cost from n to s. The result is the same number, not an approximation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

Window = tuple[int, int]
"""The slice of x whose zeros a value shares."""

_KEEPS_ZERO = {"neg", "abs", "square", "copy", "tanh", "sin", "log1p", "expm1", "sqrt", "sign"}
_ENTRYWISE = _KEEPS_ZERO | {"add", "sub", "mul", "div", "max", "min", "pow", "integer_pow", "rsqrt", "select_n"}
_ENTRYWISE |= {"exp", "log", "logistic", "cos", "cosh", "lt", "le", "gt", "ge"}
_STEEP_AT_ZERO = {"sqrt", "cbrt", "pow"}
_TRANSCENDENTAL = {"exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "pow", "erf"}
_CONTROL_FLOW = {"scan", "cond", "while", "jit"}


class Op(NamedTuple):
    """One operation. Inputs and outputs are slot numbers; x is slot 0."""

    eqn: core.JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    rule: str = "dense"  # how it runs on a support; see `classify` and `classify_patched`


def bind(eqn: core.JaxprEqn, values: Sequence[Any], smooth: float = 0) -> list[Any]:
    """Apply one equation. A root's derivative is infinite at 0, so its argument moves `smooth` tiny steps off it."""
    name, params = eqn.primitive.name, eqn.params
    if smooth and name in _STEEP_AT_ZERO and jnp.issubdtype(jnp.result_type(values[0]), jnp.floating):
        base = values[0]
        tiny = smooth * float(jnp.finfo(jnp.result_type(base)).eps) ** 3
        values = [base + jnp.where(base == 0, tiny, 0).astype(jnp.result_type(base)), *values[1:]]
    if smooth and name in _CONTROL_FLOW:
        params = {key: _smoothed(value, smooth) for key, value in params.items()}
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(params))
    return list(result) if eqn.primitive.multiple_results else [result]


def _steep(eqn: core.JaxprEqn) -> bool:
    inner = (part for jaxpr in core.jaxprs_in_params(eqn.params) for part in jaxpr.eqns)
    return eqn.primitive.name in _STEEP_AT_ZERO or any(map(_steep, inner))


def _smoothed(param: Any, smooth: float) -> Any:
    if isinstance(param, tuple) and param and isinstance(param[0], core.ClosedJaxpr):
        return tuple(_smoothed(branch, smooth) for branch in param)
    if not isinstance(param, core.ClosedJaxpr):
        return param

    def run(*args: Any) -> list[Any]:
        known = dict(zip([*param.jaxpr.constvars, *param.jaxpr.invars], [*param.consts, *args]))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for eqn in param.jaxpr.eqns:
            known.update(zip(eqn.outvars, bind(eqn, [read(atom) for atom in eqn.invars], smooth)))
        return [read(atom) for atom in param.jaxpr.outvars]

    return jax.make_jaxpr(run)(*param.in_avals)


def classify(eqn: core.JaxprEqn, windows: Sequence[Window | None]) -> tuple[str, Window | None]:
    """The rule for an equation whose inputs have these windows, and the window of its result."""
    name, sparse = eqn.primitive.name, [window for window in windows if window]
    if not sparse or len(set(sparse)) > 1:
        return "dense", None
    window = sparse[0]
    if name == "reduce_sum" and eqn.params["axes"] == (0,):
        return "sum", None
    if name == "slice" and eqn.params["strides"] in (None, (1,)):
        return "slice", (window[0] + eqn.params["start_indices"][0], window[0] + eqn.params["limit_indices"][0])
    if name == "dot_general" and len(eqn.params["dimension_numbers"][0][0]) == 1:
        return "dot", None
    keeps_zero = (
        name in _KEEPS_ZERO
        or name == "mul"
        or (name == "div" and windows[1] is None)
        or (name == "integer_pow" and eqn.params["y"] > 0)
        or (name in ("add", "sub") and len(sparse) == 2)
    )
    if keeps_zero and eqn.outvars[0].aval.shape == (window[1] - window[0],):  # type: ignore[attr-defined]
        return "map", window
    return "dense", None


def classify_patched(eqn: core.JaxprEqn, windows: Sequence[Window | None]) -> tuple[str, Window | None]:
    """Likewise, for an equation whose inputs are each fixed or windowed, when zeros do not stay zeros.

    A patched value, such as (x − c)², equals its value at x = 0 except on the support, along its last axis.
    """
    name, params, known = eqn.primitive.name, eqn.params, {window for window in windows if window}
    shapes = [atom.aval.shape for atom in (*eqn.invars, *eqn.outvars)]  # type: ignore[attr-defined]
    if len(known) != 1:
        return "dense", None
    (window,), last = known, len(shapes[0]) - 1
    if name == "reduce_sum" and last in params["axes"]:
        return "patched sum", None
    if name == "dot_general" and [len(shape) for shape in shapes] == [1, 1, 0]:
        return "patched dot", None
    aligned = all(shape[-1:] in ((), (window[1] - window[0],)) for shape in shapes)
    spreads = name == "broadcast_in_dim" and params["broadcast_dimensions"][-1] == len(shapes[-1]) - 1
    return ("patch", window) if aligned and (name in _ENTRYWISE or spreads) else ("dense", None)


@dataclasses.dataclass(eq=False)
class Program:
    """Operations without their data, shared by all problems that trace alike."""

    n: int
    ops: list[Op]
    data_slots: list[int]
    literals: dict[int, Any]
    windows: dict[int, Window]
    output: int
    gradient: str = "reverse"
    hessian: str = "forward"
    kernels: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _costs(self) -> list[tuple[float, float]]:
        return [_cost(op.eqn) for op in self.ops]

    @functools.cached_property
    def steep(self) -> bool:
        """Whether `smooth` can change anything."""
        return any(_steep(op.eqn) for op in self.ops)

    def _start(self, data: Sequence[Array]) -> dict[int, Any]:
        return self.literals | dict(zip(self.data_slots, data))

    def dense(self, data: Sequence[Array], x: Array, smooth: float = 0) -> Array:
        """F(x): (n,) -> (m,)."""
        known = self._start(data) | {0: x}
        for op in self.ops:
            values = [known[slot] for slot in op.inputs]
            known.update(
                zip(op.outputs, _product(op, *values) if op.rule == "matrix" else bind(op.eqn, values, smooth))
            )
        return known[self.output]

    def restrict(self, data: Sequence[Array], index: Array) -> Callable[[Array, float], Array]:
        """F as a function of the entries at `index` (w,), the rest being 0. An index of n is padding.

        The rows of the data are gathered here, once, so that a loop over the result does not repeat that.
        """
        fixed = self._start(data)
        places = {
            (start, stop): jnp.where((index >= start) & (index < stop), index - start, stop - start)
            for start, stop in set(self.windows.values())
        }
        rows = {
            op.inputs: fixed[op.inputs[1]].at[places[self.windows[op.inputs[0]]]].get(mode="clip")
            for op in self.ops
            if op.rule == "matrix"
        }

        def inside(window: Window) -> Array:
            return places[window] < window[1] - window[0]

        bases, elsewhere = self._off_support(fixed, places)

        def function(z: Array, smooth: float = 0) -> Array:
            known = fixed | {0: jnp.where(inside((0, self.n)), z, 0)}

            def whole(slot: int) -> Any:
                if slot not in self.windows:
                    return known[slot]
                start, stop = window = self.windows[slot]
                if slot in bases:
                    return bases[slot].at[..., places[window]].set(known[slot], mode="drop")
                return jnp.zeros(stop - start, known[slot].dtype).at[places[window]].add(known[slot], mode="drop")

            def part(slot: int, window: Window, axis: int = 0) -> Any:
                if slot in self.windows or jnp.ndim(known[slot]) == 0:
                    return known[slot]
                return jnp.take(known[slot], places[window], axis=axis, mode="clip")

            for op in self.ops:
                window = next((self.windows[slot] for slot in op.inputs if slot in self.windows), (0, 0))
                if op.rule.startswith("patch"):
                    parts = [part(slot, window, -1) for slot in op.inputs]
                    if op.rule == "patch":
                        results = [_patch(op, parts, len(index), smooth)]
                    else:
                        results = [elsewhere[op.outputs] + _total(op, parts, inside(window))]
                elif op.rule == "matrix":
                    results = _product(op, known[op.inputs[0]], rows[op.inputs])
                elif op.rule == "map":
                    results = bind(op.eqn, [part(slot, window) for slot in op.inputs], smooth)
                elif op.rule == "slice":
                    results = [jnp.where(inside(self.windows[op.outputs[0]]), known[op.inputs[0]], 0)]
                elif op.rule == "sum":
                    results = [known[op.inputs[0]].sum()]
                elif op.rule == "dot":
                    axes = op.eqn.params["dimension_numbers"][0]
                    results = bind(op.eqn, [part(slot, window, axis[0]) for slot, axis in zip(op.inputs, axes)])
                else:
                    results = bind(op.eqn, [whole(slot) for slot in op.inputs], smooth)
                known.update(zip(op.outputs, results))
            return whole(self.output)

        return function

    def _off_support(self, fixed: dict[int, Any], places: dict[Window, Array]) -> tuple[dict, dict]:
        """Each patched value at x = 0, and each patched sum's share from outside the support."""
        bases: dict[int, Array] = {}
        elsewhere = {}
        for op in self.ops:
            if op.rule.startswith("patch"):
                window = next(self.windows[slot] for slot in op.inputs if slot in self.windows)
                values = [
                    fixed[slot] if slot in fixed else bases.get(slot, jnp.zeros(atom.aval.shape, atom.aval.dtype))  # type: ignore[attr-defined]
                    for slot, atom in zip(op.inputs, op.eqn.invars)
                ]
                if op.rule == "patch":
                    bases[op.outputs[0]] = bind(op.eqn, values)[0]
                else:
                    outside = jnp.ones(window[1] - window[0], bool).at[places[window]].set(False, mode="drop")
                    elsewhere[op.outputs] = _total(op, values, outside)
        return bases, elsewhere

    def cost(self, width: int | None = None) -> tuple[float, float]:
        """Rough operation count and floats held for one evaluation, on a support of `width` if given."""
        work = held = float(width or self.n)
        for op, (flops, size) in zip(self.ops, self._costs):
            window = next((self.windows[slot] for slot in op.inputs if slot in self.windows), None)
            if width and window and op.rule != "dense":
                flops *= min(1.0, width / max(window[1] - window[0], 1))
                size = {"map": width, "slice": width, "patch": width}.get(op.rule, size)
            elif width and window:
                flops, size = flops + self.n, size + self.n
            work, held = work + flops, held + size
        sweeps = (width or self.n) if self.gradient == "forward" else 1  # a derivative takes one for each variable
        return sweeps * work, sweeps * held

    def gathered(self, width: int) -> float:
        """Floats that `restrict` copies out of the data."""
        rows = sum(width * _size(op.eqn.outvars[0]) for op in self.ops if op.rule == "matrix")
        return float(rows + sum(_size(op.eqn.invars[0]) for op in self.ops if op.rule.startswith("patched")))


def _patch(op: Op, parts: list[Any], width: int, smooth: float) -> Array:
    if op.eqn.primitive.name != "broadcast_in_dim":
        return bind(op.eqn, parts, smooth)[0]
    params = op.eqn.params
    return jax.lax.broadcast_in_dim(parts[0], (*params["shape"][:-1], width), params["broadcast_dimensions"])


def _total(op: Op, values: list[Any], counted: Array) -> Array:
    """A sum or an inner product, over the `counted` entries of the last axis."""
    terms = values[0] * values[1] if op.rule == "patched dot" else values[0]
    return jnp.where(counted, terms, 0).sum(op.eqn.params.get("axes")).astype(op.eqn.outvars[0].aval.dtype)  # type: ignore[attr-defined]


def _product(op: Op, vector: Array, matrix: Array) -> list[Array]:
    shape: Any = op.eqn.outvars[0].aval
    return [(vector @ matrix).reshape(shape.shape).astype(shape.dtype)]


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _cost(eqn: core.JaxprEqn) -> tuple[float, float]:
    """Work is in multiply-adds of a matrix product; an elementwise operation is worth several."""
    size = float(sum(map(_size, eqn.outvars)))
    inner = [_cost(part) for jaxpr in core.jaxprs_in_params(eqn.params) for part in jaxpr.eqns]
    if inner:
        repeats = eqn.params.get("length", 20 if eqn.primitive.name == "while" else 1)
        return repeats * sum(work for work, _ in inner), repeats * sum(held for _, held in inner)
    if eqn.primitive.name == "dot_general":
        shape = eqn.invars[0].aval.shape  # type: ignore[attr-defined]
        return size * math.prod(shape[axis] for axis in eqn.params["dimension_numbers"][0][0]), size
    if eqn.primitive.name.startswith("bcoo"):
        return 8.0 * _size(eqn.invars[0]) + size, _size(eqn.invars[0]) + size
    return (40.0 if eqn.primitive.name in _TRANSCENDENTAL else 2.0) * max([size, *map(_size, eqn.invars)]), size
