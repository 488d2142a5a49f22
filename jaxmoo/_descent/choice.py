"""Which kind of step a problem gets."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from .._engine import Engine
from .._local import newton


class Optimiser(NamedTuple):
    """An Optax transformation of flat vectors. It sees them in the shape that `shaped` gives."""

    transformation: Any
    shaped: Callable[[Any], Any] | None = None

    def _seen(self, vector: Any) -> Any:
        return vector if self.shaped is None else self.shaped(vector)

    def init(self, x: Any) -> Any:
        return self.transformation.init(self._seen(x))

    def update(self, gradient: Any, state: Any, x: Any) -> tuple[Any, Any]:
        update, state = self.transformation.update(self._seen(gradient), state, self._seen(x))
        return jax.numpy.concatenate([leaf.ravel() for leaf in jax.tree.leaves(update)]).astype(x.dtype), state


def unkept(engine: Engine) -> list[str]:
    """The arguments of the problem that first-order steps cannot keep."""
    feasible = engine.task.feasible
    given = {"total": feasible.total is not None, "min_size": feasible.buy_in, "constraints": engine.rows}
    return [name for name, present in given.items() if present]


def by_gradients(engine: Engine) -> bool:
    """Whether first-order steps suit the problem better than Newton's."""
    return bool(os.environ.get("FO")) or (not unkept(engine) and newton.step_work(engine) > 1e8)
