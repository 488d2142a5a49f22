"""Which values share the zeros of x, and so can be computed on a support alone.

An operation with no rule here gets a dense vector, which costs time and never accuracy.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .flatten import Flattener
from .operations import Op

Window = tuple[int, int]
"""The slice of x whose zeros a value shares."""

_PATCH_FROM = 128  # below this n, a dense vector is as cheap
_KEEPS_ZERO = {"neg", "abs", "square", "copy", "tanh", "sin", "log1p", "expm1", "sqrt", "sign"}
_KEEPS_ZERO |= {"soft_abs", "soft_sqrt"}
_ENTRYWISE = _KEEPS_ZERO | {"add", "sub", "mul", "div", "max", "min", "pow", "integer_pow", "rsqrt", "select_n"}
_ENTRYWISE |= {"exp", "log", "logistic", "cos", "cosh", "lt", "le", "gt", "ge", "soft_max", "soft_min", "switched"}


def _sparse_rule(op: Op, windows: Sequence[Window | None]) -> tuple[str, Window | None]:
    """The rule for an operation whose inputs have these windows, and the window of its result."""
    name, params, sparse = op.name, op.params, [window for window in windows if window]
    if not sparse or len(set(sparse)) > 1:
        return "dense", None
    window = sparse[0]
    if name == "reduce_sum" and params["axes"] == (0,):
        return "sum", None
    if name == "slice" and params["strides"] in (None, (1,)) and op.gives[0].shape != (0,):
        return "slice", (window[0] + params["start_indices"][0], window[0] + params["limit_indices"][0])
    if name == "sparse_product":
        return "columns", None
    if name == "dot_general" and len(params["dimension_numbers"][0][0]) == 1 and 0 not in op.gives[0].shape:
        return "dot", None
    keeps_zero = (
        name in _KEEPS_ZERO
        or name == "mul"
        or (name == "div" and windows[1] is None)
        or (name == "integer_pow" and params["y"] > 0)
        or (name in ("add", "sub") and len(sparse) == 2)
    )
    if keeps_zero and op.gives[0].shape == (window[1] - window[0],):
        return "map", window
    return "dense", None


def _patched_rule(op: Op, windows: Sequence[Window | None]) -> tuple[str, Window | None]:
    """Likewise, for an operation whose inputs are each fixed or windowed, when zeros do not stay zeros.

    A patched value, such as (x − c)², equals its value at x = 0 except on the support, along its last axis.
    """
    name, params, known = op.name, op.params, {window for window in windows if window}
    shapes = [kind.shape for kind in (*op.takes, *op.gives)]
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


def with_rules(ops: Sequence[Op], flat: Flattener, n: int) -> tuple[list[Op], dict[int, Window]]:
    """The operations, each with its rule, and the window of every slot that has one."""
    windows: dict[int, Window] = {0: (0, n)}
    matrices: dict[tuple[int, int], int] = {}
    patched: set[int] = set()
    ruled = []
    for op in ops:
        given = [windows.get(slot) for slot in op.inputs]
        rule, window = ("dense", None) if patched.intersection(op.inputs) else _sparse_rule(op, given)
        if rule == "dense" and n >= _PATCH_FROM and all(slot in flat.fixed or slot in windows for slot in op.inputs):
            rule, window = _patched_rule(op, given)
        if rule == "dot" and any(slot in flat.fixed for slot in op.inputs):
            side = int(op.inputs[1] in flat.fixed)
            key = op.inputs[side], op.params["dimension_numbers"][0][side][0]
            if key not in matrices:  # the operand, with one row for each variable
                moved = np.moveaxis(flat.fixed[key[0]], key[1], 0)
                matrices[key] = flat.hold(moved.reshape(len(moved), math.prod(moved.shape[1:])))
            rule, op = "matrix", op._replace(inputs=(op.inputs[1 - side], matrices[key]))
        if window:
            windows[op.outputs[0]] = window
        if rule == "patch":
            patched.add(op.outputs[0])
        ruled.append(op._replace(rule=rule))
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
