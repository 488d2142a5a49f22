"""An expression that is written twice, as in where(|r| > c, |r| − c, 0), computed once. It is then one kink."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..operations import Op

_SAMPLE = 64  # entries that tell most arrays apart, so that few are compared in full


def without_repeats(ops: Sequence[Op], fixed: Mapping[int, Any], results: Sequence[int]) -> list[Op]:
    """The operations, with each repeat's readers turned to the first. Fixed values count as one if they are equal."""
    renamed: dict[int, int] = {}
    arrays: dict[Hashable, list[int]] = {}
    made: dict[Hashable, Op] = {}

    def identity(slot: int) -> int:
        if not isinstance(value := fixed.get(slot), np.ndarray):
            return slot
        alike = arrays.setdefault((value.shape, value.dtype, value.flat[:_SAMPLE].tobytes()), [])
        if (same := next((each for each in alike if each == slot or np.array_equal(fixed[each], value)), None)) is None:
            alike.append(same := slot)
        return same

    kept = []
    for op in (_renamed(op, renamed) for op in ops):
        known = not (op.acts or op.name == "foreign") and (not op.blocks or op.params.get("library"))
        first = made.setdefault((op.name, repr(op.params), *map(identity, op.inputs)), op) if known else op
        if first is op or not set(op.outputs).isdisjoint(results):
            kept.append(op)
        else:
            renamed.update(zip(op.outputs, first.outputs))
    return kept


def _renamed(op: Op, new: Mapping[int, int]) -> Op:
    def slots(old: Sequence[int]) -> tuple[int, ...]:
        return tuple(new.get(slot, slot) for slot in old)

    if new.keys().isdisjoint(op.inputs):
        return op
    blocks = (b._replace(ops=tuple(_renamed(each, new) for each in b.ops), outputs=slots(b.outputs)) for b in op.blocks)
    return op._replace(inputs=slots(op.inputs), blocks=tuple(blocks))
