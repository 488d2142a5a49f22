"""Where a sort is kinked. Swapping two entries matters only if what follows weighs their places differently."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..folding import fold
from ..operations import Op

MOST_CUTS = 64
"""Each costs a pass over the entries. A sort with more stays as it is."""

_REARRANGING = {"slice", "dynamic_slice", "gather", "rev", "squeeze", "reshape", "transpose", "copy"}


def cuts_of(slot: int, ranks: np.ndarray, ops: Sequence[Op], fixed: Mapping[int, Any], kept: Sequence[int]) -> set[int]:
    """The counts k at which the k-th largest entry is treated unlike the next.

    `ranks` has the slot's shape, and holds each entry's place from the largest, at 0. Slots in `kept` are results.
    """
    cuts: set[int] = set()

    def each_alone(ranks: np.ndarray) -> None:
        cuts.update(np.union1d(ranks, ranks + 1).tolist())

    def summed(ranks: np.ndarray, weights: np.ndarray, axes: tuple[int, ...]) -> None:
        others = tuple(axis for axis in range(ranks.ndim) if axis not in axes)
        if np.ptp(ranks, axis=others).any():
            return each_alone(ranks)
        rows = [np.moveaxis(part, axes, range(len(axes))) for part in (ranks, weights)]
        places, columns = (part.reshape(np.prod(part.shape[: len(axes)], dtype=int), -1) for part in rows)
        totals = np.zeros((ranks.max() + 2, columns.shape[1]))
        np.add.at(totals, places[:, 0], columns)
        return cuts.update((1 + np.flatnonzero(np.diff(totals, axis=0).any(axis=1))).tolist())

    def follow(slot: int, ranks: np.ndarray, weights: np.ndarray) -> None:
        if slot in kept:
            each_alone(ranks)
        for op in (op for op in ops if slot in op.inputs):
            side = op.inputs.index(slot)
            others: list[Any] = [fixed.get(other) for other in op.inputs if other != slot]
            linear = op.inputs.count(slot) == 1 and all(other is not None for other in others)
            alike = op.gives[0].shape == ranks.shape
            if not linear:
                each_alone(ranks)
            elif op.name in _REARRANGING and side == 0:
                moved = (fold(op, [part.astype(op.takes[0].dtype), *others])[0] for part in (ranks, weights))
                follow(op.outputs[0], np.nan_to_num(next(moved)).astype(int), next(moved))
            elif alike and op.name in ("neg", "add", "sub", "convert_element_type"):
                follow(op.outputs[0], ranks, weights)
            elif alike and (op.name == "mul" or (op.name == "div" and side == 0)):
                follow(op.outputs[0], ranks, weights * others[0] if op.name == "mul" else weights / others[0])
            elif alike and op.name == "select_n":
                follow(op.outputs[0], ranks, weights * (others[0] == side - 1))
            elif op.name == "reduce_sum":
                summed(ranks, weights, tuple(op.params["axes"]))
            elif op.name == "dot_general" and np.ndim(others[0]) == 1 and not op.params["dimension_numbers"][1][0]:
                axes = tuple(op.params["dimension_numbers"][0][side])
                along = np.expand_dims(others[0], tuple(axis for axis in range(ranks.ndim) if axis not in axes[:1]))
                summed(ranks, weights * along, axes) if axes else each_alone(ranks)
            else:
                each_alone(ranks)

    follow(slot, ranks, np.ones(ranks.shape))
    return cuts - {0}
