"""The `optimizer` argument, and the kind of step that a solve takes."""

import dataclasses
from typing import Any

import numpy as np

from .._descent import Optimiser, by_gradients, unkept
from .._engine import Engine
from .._inputs import Structure, checks, listing
from .._problem import Problem, structure_of
from .._program import precision

_PROBE_STEPS = 3


@dataclasses.dataclass(frozen=True)
class _AsModel:
    """A flat vector in the model's structure, with None for its fixed leaves, as Equinox gives one to Optax."""

    structure: Structure

    def __call__(self, x: Any) -> Any:
        return self.structure.unravelled(x)


def checked(problem: Problem, optimizer: Any) -> tuple[Optimiser | None, list[float] | None]:
    """The user's optimiser, and the sizes of a few of its steps, by which a checkpoint knows it."""
    if optimizer is None:
        return None, None
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(0.01); got {optimizer!r}.")
    structure = structure_of(problem)
    if structure is not None and not structure.is_complex:
        optimiser = Optimiser(
            optimizer, _AsModel(structure._replace(fixed=tuple((at, None) for at, _ in structure.fixed)))
        )
    else:
        optimiser = Optimiser(optimizer)
    x, sizes = np.cos(np.arange(problem.n)).astype(problem.dtype), []
    try:
        with precision(problem.dtype):
            state = optimiser.init(x)
            for step in range(_PROBE_STEPS):
                update, state = optimiser.update(np.roll(x, step + 1), state, x)
                sizes.append(float(f"{np.abs(update).sum():.4g}"))
    except Exception as error:
        raise TypeError(
            "optimizer must take its steps from gradients and parameters alone, as optax.adam does and optax.lbfgs "
            f"does not. Without one, solve takes L-BFGS steps where they suit. A trial step failed with: {error}"
        ) from error
    return optimiser, sizes


def first_order(engine: Engine, optimiser: Optimiser | None, explore: bool) -> bool:
    """Whether the search takes first-order steps. A problem that neither kind can solve is refused."""
    names = unkept(engine)
    if optimiser and (names or not explore):
        raise ValueError(
            f"optimizer selects first-order steps, which cannot be used with {listing(names or ['explore=False'])}. "
            "Leave out optimizer, and solve takes Newton's steps."
        )
    chosen = bool(optimiser) or (explore and by_gradients(engine))
    checks.whole(engine.width, "The number of variables that may be nonzero at once", 1, checks.MAX_DESCENT_WIDTH)
    if not chosen and engine.width > checks.MAX_WIDTH:
        raise ValueError(
            f"With {listing(names or ['explore=False'])}, at most {checks.MAX_WIDTH:,} variables may be nonzero at "
            f"once, and the problem allows {engine.width:,}. Lower s, or do without that: a limit can be an objective."
        )
    return chosen
