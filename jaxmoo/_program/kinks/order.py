"""Where a sort is kinked. Swapping two entries matters only if what follows weighs their places differently."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..folding import fold
from ..operations import Op

MOST_CUTS = 64
"""Each costs a pass over the entries. A sort with more stays as it is."""

_REARRANGING = {"slice", "dynamic_slice", "gather", "rev", "squeeze", "reshape", "transpose", "copy"}


def cuts_of(
    slot: int, places: np.ndarray, length: int, ops: Sequence[Op], fixed: Mapping[int, Any], kept: Sequence[int]
) -> set[int]:
    """The counts k at which the k-th largest entry of some row is treated unlike the next.

    `places` has the slot's shape, and holds each entry's row times (`length` + 1), plus its rank from the largest, at
    0. Slots in `kept` are results.
    """
    cuts: set[int] = set()

    def each_alone(places: np.ndarray) -> None:
        cuts.update((np.union1d(places, places + 1) % (length + 1)).tolist())

    def summed(places: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> None:
        shape = [1 if axis in axes else size for axis, size in enumerate(places.shape)]
        sums = np.arange(np.prod(shape, dtype=int)).reshape(shape) * (length + 1) * (places.max(initial=0) + 1)
        own, which = np.unique((sums + places).ravel(), return_inverse=True)
        totals = np.bincount(which, np.nan_to_num(weights).ravel())
        edges, which = np.unique(np.concatenate([own, own + 1]), return_inverse=True)
        cuts.update((edges[np.bincount(which, np.concatenate([totals, -totals])) != 0] % (length + 1)).tolist())

    def follow(slot: int, places: np.ndarray, weights: np.ndarray) -> None:
        if slot in kept:
            each_alone(places)
        for op in (op for op in ops if slot in op.inputs):
            side = op.inputs.index(slot)
            others: list[Any] = [fixed.get(other) for other in op.inputs if other != slot]
            linear = op.inputs.count(slot) == 1 and all(other is not None for other in others)
            alike = op.gives[0].shape == places.shape
            if not linear:
                each_alone(places)
            elif op.name in _REARRANGING and side == 0:
                moved = (fold(op, [part.astype(op.takes[0].dtype), *others])[0] for part in (places, weights))
                follow(op.outputs[0], np.nan_to_num(next(moved)).astype(int), next(moved))
            elif alike and op.name in ("neg", "add", "sub", "convert_element_type") and op.gives[0].inexact:
                follow(op.outputs[0], places, weights)
            elif alike and (op.name == "mul" or (op.name == "div" and side == 0)):
                follow(op.outputs[0], places, weights * others[0] if op.name == "mul" else weights / others[0])
            elif alike and op.name == "select_n":
                follow(op.outputs[0], places, weights * (others[0] == side - 1))
            elif op.name == "reduce_sum":
                summed(places, weights, tuple(op.params["axes"]))
            elif op.name == "dot_general" and np.ndim(others[0]) == 1 and not op.params["dimension_numbers"][1][0]:
                axes = tuple(op.params["dimension_numbers"][0][side])
                along = np.expand_dims(others[0], tuple(axis for axis in range(places.ndim) if axis not in axes[:1]))
                summed(places, weights * along, axes) if axes else each_alone(places)
            else:
                each_alone(places)

    follow(slot, places, np.ones(places.shape))
    return cuts - {0}
