"""Which kind of step a problem gets. It follows from shapes alone, so that a seed fixes the result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._engine import Engine
from .._local import newton

# Newton's method is the more exact, and is kept for as long as it takes seconds. Work is that of one of its steps.
_WIDEST_QUADRATIC = 400  # with its Hessians known, only the s³ of the host's algebra counts
_WIDEST, _WIDEST_KINKED = 64, 32  # a kink takes several times the steps
_WIDEST_DEEP, _MOST_DEEP_WORK = 15, 1e6  # through layers or loops, on which a small support saves nothing
_MANY, _MOST_WORK_FOR_MANY = 4, 3e5  # objectives, whose front takes thousands of rays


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
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(update)]).astype(x.dtype), state


def unkept(engine: Engine) -> list[str]:
    """The arguments of the problem that first-order steps cannot keep."""
    feasible = engine.task.feasible
    given = {"total": feasible.total is not None, "min_size": feasible.buy_in, "constraints": engine.rows}
    return [name for name, present in given.items() if present]


def by_gradients(engine: Engine) -> bool:
    """Whether first-order steps suit the problem better than Newton's."""
    if unkept(engine):
        return False
    if engine.task.quadratics:
        return engine.width > _WIDEST_QUADRATIC
    work = newton.step_work(engine)
    return (
        engine.width > (_WIDEST_KINKED if engine.kinked else _WIDEST)
        or (engine.program.deep and (engine.width > _WIDEST_DEEP or work > _MOST_DEEP_WORK))
        or (engine.m >= _MANY and work > _MOST_WORK_FOR_MANY)
    )
