"""How each operation runs on a support. A rule holds what it matches, what it does and what that costs.

The rules track which values share the zeros of x. An operation that none matches gets dense vectors, which costs time
and never accuracy.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import sparse_products
from .flatten import Flattener
from .operations import Op, run
from .supports import Support, Window

_PATCH_FROM = 128  # below this n, a dense vector is as cheap
_KEEPS_ZERO = {"neg", "abs", "square", "copy", "tanh", "sin", "log1p", "expm1", "sqrt", "sign"}
_KEEPS_ZERO |= {"soft_abs", "soft_sqrt"}
_ENTRYWISE = _KEEPS_ZERO | {"add", "sub", "mul", "div", "max", "min", "pow", "integer_pow", "rsqrt", "select_n"}
_ENTRYWISE |= {"exp", "log", "logistic", "cos", "cosh", "lt", "le", "gt", "ge", "soft_max", "soft_min", "switched"}


class Dense:
    """The rule for any operation, whose methods the others replace."""

    patches = False  # whether it takes values whose zeros have not stayed zeros

    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        """For inputs with the windows `given`, which are None or all the one `window`."""
        return True

    def window(self, op: Op, window: Window) -> Window | None:
        """Of the result."""
        return None

    def prepare(self, op: Op, on: Support) -> Array | None:
        """What can be made once from the data, however many points follow."""
        return None

    def run(self, op: Op, on: Support) -> list[Any]:
        if op.outputs and (window := on.narrow.get(op.outputs[0])):
            return run(op, [on.part(slot, window) for slot in op.inputs], on.offset)
        return run(op, [on.whole(slot) for slot in op.inputs], on.offset)

    def cost(self, work: float, held: float, width: int, length: int) -> tuple[float, float]:
        """From the cost on all entries of a window of this length."""
        return work + length, held + length

    def copied(self, op: Op, width: int) -> int:
        """The floats in what `prepare` makes."""
        return 0


class _Short(Dense):
    def cost(self, work: float, held: float, width: int, length: int) -> tuple[float, float]:
        return work * min(1.0, width / max(length, 1)), held


class Sum(_Short):
    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        return op.name == "reduce_sum" and op.params["axes"] == (0,)

    def run(self, op: Op, on: Support) -> list[Any]:
        return [on.known[op.inputs[0]].sum()]


class Map(_Short):
    """An entrywise operation under which zeros stay zeros."""

    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        return op.gives[0].shape == (window[1] - window[0],) and (
            op.name in _KEEPS_ZERO
            or op.name == "mul"
            or (op.name == "div" and given[1] is None)
            or (op.name == "integer_pow" and op.params["y"] > 0)
            or (op.name in ("add", "sub") and all(given))
        )

    def window(self, op: Op, window: Window) -> Window:
        return window

    def run(self, op: Op, on: Support) -> list[Any]:
        return run(op, on.parts(op), on.offset)

    def cost(self, work: float, held: float, width: int, length: int) -> tuple[float, float]:
        return super().cost(work, width, width, length)


class Slice(Map):
    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        return op.name == "slice" and op.params["strides"] in (None, (1,)) and op.gives[0].shape != (0,)

    def window(self, op: Op, window: Window) -> Window:
        return window[0] + op.params["start_indices"][0], window[0] + op.params["limit_indices"][0]

    def run(self, op: Op, on: Support) -> list[Any]:
        return [jnp.where(on.inside(on.windows[op.outputs[0]]), on.known[op.inputs[0]], 0)]


class Dot(_Short):
    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        return (
            op.name == "dot_general" and len(op.params["dimension_numbers"][0][0]) == 1 and 0 not in op.gives[0].shape
        )

    def run(self, op: Op, on: Support) -> list[Any]:
        window, axes = on.window_of(op), op.params["dimension_numbers"][0]
        if window[1] - window[0] <= on.width:  # a short window is cheaper whole
            return super().run(op, on)
        return run(op, [on.part(slot, window, axis[0]) for slot, axis in zip(op.inputs, axes)])


class Matrix(_Short):
    """A `Dot` with fixed data, which `with_rules` lays out with one row for each variable."""

    def prepare(self, op: Op, on: Support) -> Array:
        matrix, rows = on.known[op.inputs[1]], on.places[on.window_of(op)]
        if op.outputs[0] not in on.narrow:
            return matrix.at[rows].get(mode="clip")
        length, places = op.gives[0].shape[-1], on.places[on.narrow[op.outputs[0]]]
        columns = jnp.arange(0, matrix.shape[1], length)[:, None] + jnp.minimum(places, length - 1)
        return matrix.at[rows[:, None], columns.ravel()].get(mode="clip")

    def run(self, op: Op, on: Support) -> list[Any]:
        (shape, dtype), flat = op.gives[0], on.known[op.inputs[0]] @ on.prepared[op.outputs[0]]
        return [flat.reshape((*shape[:-1], -1) if op.outputs[0] in on.narrow else shape).astype(dtype)]

    def copied(self, op: Op, width: int) -> int:
        return width * math.prod(op.gives[0].shape)


class Columns(Matrix):
    """The same for a sparse matrix, of which only the support's columns are made dense."""

    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        return op.name == "sparse_product"

    def prepare(self, op: Op, on: Support) -> Array:
        tables = (on.known[slot] for slot in op.inputs[1:])
        return sparse_products.columns(on.places[on.window_of(op)], *tables, **op.params)

    def cost(self, work: float, held: float, width: int, length: int) -> tuple[float, float]:
        return width * held, held


class Patch(Map):
    """A value such as (x − c)², which equals its value at x = 0 except on the support, along its last axis."""

    patches = True

    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        aligned = all(kind.shape[-1:] in ((), (window[1] - window[0],)) for kind in (*op.takes, *op.gives))
        spreads = op.name == "broadcast_in_dim" and op.params["broadcast_dimensions"][-1] == len(op.gives[0].shape) - 1
        return aligned and (op.name in _ENTRYWISE or spreads)

    def prepare(self, op: Op, on: Support) -> Array:
        return run(op, on.at_zero(op))[0]

    def run(self, op: Op, on: Support) -> list[Any]:
        if op.name != "broadcast_in_dim":
            return super().run(op, on)
        shape, axes = (*op.params["shape"][:-1], on.width), op.params["broadcast_dimensions"]
        return [jax.lax.broadcast_in_dim(on.parts(op)[0], shape, axes)]


class PatchedSum(_Short):
    """A sum or an inner product of patched values: the share from off the support is fixed."""

    patches = True

    def matches(self, op: Op, given: Sequence[Window | None], window: Window) -> bool:
        ranks = [len(kind.shape) for kind in (*op.takes, *op.gives)]
        return (op.name, ranks) == ("dot_general", [1, 1, 0]) or (
            op.name == "reduce_sum" and ranks[0] - 1 in op.params["axes"]
        )

    def _total(self, op: Op, values: list[Any], counted: Array) -> Array:
        terms = values[0] * values[1] if op.name == "dot_general" else values[0]
        return jnp.where(counted, terms, 0).sum(op.params.get("axes")).astype(op.gives[0].dtype)

    def prepare(self, op: Op, on: Support) -> Array:
        start, stop = window = on.window_of(op)
        return self._total(
            op, on.at_zero(op), jnp.ones(stop - start, bool).at[on.places[window]].set(False, mode="drop")
        )

    def run(self, op: Op, on: Support) -> list[Any]:
        return [on.prepared[op.outputs[0]] + self._total(op, on.parts(op), on.inside(on.window_of(op)))]

    def copied(self, op: Op, width: int) -> int:
        return math.prod(op.takes[0].shape)


_MATCHED = {"sum": Sum(), "slice": Slice(), "columns": Columns(), "dot": Dot(), "map": Map()}
_MATCHED |= {"patched sum": PatchedSum(), "patch": Patch()}
RULES: dict[str, Dense] = {"dense": Dense(), "matrix": Matrix(), **_MATCHED}


def with_rules(ops: Sequence[Op], flat: Flattener, n: int) -> tuple[list[Op], dict[int, Window]]:
    """The operations, each with its rule, and the window of every slot that has one."""
    windows: dict[int, Window] = {0: (0, n)}
    matrices: dict[tuple[int, int], int] = {}
    patched: set[int] = set()
    ruled = []
    for op in ops:
        given, name = [windows.get(slot) for slot in op.inputs], "dense"
        if op.gives and len(shared := set(filter(None, given))) == 1:
            may_patch = n >= _PATCH_FROM and all(slot in flat.fixed or slot in windows for slot in op.inputs)
            (window,), allowed = shared, {False: patched.isdisjoint(op.inputs), True: may_patch}
            name = next(
                (k for k, rule in _MATCHED.items() if allowed[rule.patches] and rule.matches(op, given, window)), name
            )
            if own := RULES[name].window(op, window):
                windows[op.outputs[0]] = own
                patched.update(op.outputs if RULES[name].patches else ())
        if name == "dot" and any(slot in flat.fixed for slot in op.inputs):
            side = int(op.inputs[1] in flat.fixed)
            key = op.inputs[side], op.params["dimension_numbers"][0][side][0]
            if key not in matrices:
                moved = np.moveaxis(flat.fixed[key[0]], key[1], 0)
                matrices[key] = flat.hold(moved.reshape(len(moved), math.prod(moved.shape[1:])))
            name, op = "matrix", op._replace(inputs=(op.inputs[1 - side], matrices[key]))
        ruled.append(op._replace(rule=name))
    return ruled, windows


def narrowed(ops: Sequence[Op], windows: dict[int, Window], output: int, width: int) -> dict[int, Window]:
    """Dense values of which only the support's entries, along the last axis, are ever read, such as Qx in xᵀQx."""
    wanted: dict[int, Window | None] = {output: None}
    narrow = {}
    for op in reversed(ops):
        window, shape = wanted.get(op.outputs[0]) if op.outputs else None, op.gives[0].shape if op.gives else ()
        entrywise = op.rule == "dense" and op.name in _ENTRYWISE and not any(slot in windows for slot in op.inputs)
        entrywise = entrywise and all(kind.shape in ((), shape) for kind in op.takes)
        if window and (entrywise or op.rule == "matrix"):
            narrow[op.outputs[0]] = window
        asks: list[Window | None] = [window if entrywise else None] * len(op.inputs)
        if op.rule == "dot":
            shared: Any = next(windows[slot] for slot in op.inputs if slot in windows)
            axes = op.params["dimension_numbers"][0]
            shared = shared if shared[1] - shared[0] > width else None  # a short window is cheaper whole
            asks = [shared if axis[0] == len(kind.shape) - 1 else None for axis, kind in zip(axes, op.takes)]
        for slot, ask, kind in zip(op.inputs, asks, op.takes):
            wanted[slot] = ask if kind.shape and op.rule != "matrix" and wanted.get(slot, ask) == ask else None
    return narrow
