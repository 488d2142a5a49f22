"""What a kernel is, and how one that is written for a lane becomes a function of a packed batch.

A kernel is a pure function (model, settings, lane) -> result. Most of the code needs no objectives, and is compiled
once for all of them: a generic kernel takes the feasible set in place of the model, and may take, as a fourth
argument, what an oracle answered to its lane's `query`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common import RUNNING
from .._program import Program, one_matrix_at_a_time
from .model import Model
from .packing import Layout, join_row, split_row

CHUNK = "chunk"
"""The axis over the lanes of one call."""


@dataclasses.dataclass(frozen=True)
class Generic:
    """Marks a kernel that does not call the objectives."""

    function: Callable[..., Any]


Kernel = Callable[..., Any] | Generic


class Exchange(NamedTuple):
    """An oracle, and the kernel that acts on its answer. The answer stays on the device."""

    oracle: Kernel
    step: Generic
    oracle_settings: Any = ()


class Signature(NamedTuple):
    """All that a compiled batch depends on, besides the problem."""

    kernel: Kernel
    size: int
    settings: Layout
    lanes: Layout
    answer: Layout | None = None
    cycles: bool = False  # whether the result is the lane's next state, and comes with its next query
    brief: bool = False  # whether it runs so briefly that optimising it would take longer
    small: bool = False  # whether its arrays are a few entries wide

    @property
    def function(self) -> Callable[..., Any]:
        return self.kernel.function if isinstance(self.kernel, Generic) else self.kernel


def batched(
    signature: Signature, program: Program, structure: Any, dtype: np.dtype, layouts: list[Layout]
) -> Callable[..., tuple[Any, ...]]:
    """(*arrays, settings, lanes[, answers]) -> results[, queries]. Tracing it adds the result's layout to `layouts`."""

    generic = isinstance(signature.kernel, Generic)

    def batch(*inputs: Any) -> tuple[Any, ...]:
        arrays, (settings, *packed) = (
            structure.unflatten(inputs[: structure.num_leaves]),
            inputs[structure.num_leaves :],
        )
        first = arrays if generic else Model(program, arrays)
        settings = split_row(signature.settings, settings)

        def one(row: Any, *answer: Any) -> tuple[Any, ...]:
            lane = split_row(signature.lanes, row)
            answers = [split_row(signature.answer, *answer)] if signature.answer else []
            result = signature.function(first, settings, lane, *answers)
            layout, new = join_row(result, dtype)
            layouts.append(layout)
            if not signature.cycles:
                return (new,)
            return jnp.where(lane.status == RUNNING, new, row), join_row(result.query, dtype)[1]

        if program.habits.solitary and not generic:
            return jax.lax.map(lambda rows: one(*rows), packed)
        return jax.vmap(one, axis_name=CHUNK)(*packed)

    batch.__name__ = signature.function.__name__
    return one_matrix_at_a_time(batch) if program.habits.factorises and not generic else batch
