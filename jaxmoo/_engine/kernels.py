"""What a kernel is, and how one that is written for a lane becomes a function of a batch.

A kernel is a pure function (model, settings, lane) -> result. The paper's steps need no objectives, and are compiled
once for all of them: such a generic kernel takes the feasible set in place of the model, and as a fourth argument
what an oracle answered to its lane's `query`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common import NON_FINITE, RUNNING
from .._program import Program, one_matrix_at_a_time
from .model import Model

_KINDS = {"i": np.int32, "u": np.int32, "b": bool}


@dataclasses.dataclass(frozen=True)
class Generic:
    """Marks a kernel that does not call the objectives."""

    function: Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Private:
    """Marks a kernel that holds code of the user's, which no name on disk could stand for."""

    function: Callable[..., Any]


Kernel = Callable[..., Any] | Generic | Private


class Arguments(NamedTuple):
    """Nested tuples of arrays, flat."""

    leaves: list[Any]
    structure: Any

    @classmethod
    def of(cls, tree: Any, dtype: np.dtype | None = None) -> "Arguments":
        """With a dtype, the leaves become NumPy arrays of the types that kernels use."""
        leaves, structure = jax.tree.flatten(tree)
        if dtype is not None:
            leaves = [leaf.astype(_KINDS.get(leaf.dtype.kind, dtype), copy=False) for leaf in map(np.asarray, leaves)]
        return cls(leaves, structure)

    def form(self, first_axis: int = 0) -> tuple[Any, ...]:
        return self.structure, tuple([(leaf.shape[first_axis:], leaf.dtype) for leaf in self.leaves])


class Signature(NamedTuple):
    """All that a compiled batch depends on, besides the program. Its arguments are given by their forms."""

    kernel: Kernel
    size: int
    problem: tuple[Any, ...]
    settings: tuple[Any, ...]
    lanes: tuple[tuple[Any, ...], ...]  # of one lane; and of the oracle's answer, for a step
    brief: bool  # whether it runs so briefly that optimising it would take longer
    small: bool  # whether its arrays are a few entries wide

    @property
    def function(self) -> Callable[..., Any]:
        return self.kernel.function if isinstance(self.kernel, Generic | Private) else self.kernel


def or_nan(executable: Callable[..., Any], size: int, results: Any, *arguments: Any) -> Any:
    """A batch's results, or NaN where one of Equinox's checks fails inside a primitive, as Lineax's do."""
    try:
        return jax.block_until_ready(executable(*arguments))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "EquinoxRuntimeError" not in str(error):
            raise
    return [np.full((size, *shape), np.nan if dtype.kind == "f" else NON_FINITE, dtype) for shape, dtype in results]


def batched(signature: Signature, program: Program, forms: list[Any]) -> Callable[..., Any]:
    """A function of all the arguments' leaves that gives the result's. Tracing it adds the result's form to `forms`."""
    generic = isinstance(signature.kernel, Generic)

    def batch(*leaves: Any) -> tuple[Any, ...]:
        supply = iter(leaves)
        problem, settings, *lanes = (
            structure.unflatten([next(supply) for _ in own])
            for structure, own in (signature.problem, signature.settings, *signature.lanes)
        )

        def one(lane: Any, *answer: Any) -> Any:
            result = signature.function(problem if generic else Model(program, problem), settings, lane, *answer)
            if not answer:
                return result
            running = lane.status == RUNNING
            return jax.tree.map(lambda a, b: b if a is b else jnp.where(running, a, b).astype(b.dtype), result, lane)

        solitary = program.habits.solitary and not generic
        results = Arguments.of(jax.lax.map(one, *lanes) if solitary else jax.vmap(one)(*lanes))
        forms.append(results.form(1))
        return tuple(results.leaves)

    batch.__name__ = signature.function.__name__
    return one_matrix_at_a_time(batch) if program.habits.factorises and not generic else batch
