"""One descent as its kernel sees it, and what a rule for stepping must offer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._engine import Model
from .._program import Program
from .aims import Aim

OVERFLOW = 10.0
"""A rise of the level, in extents of the front, that counts as an overflow."""

QUIET = 4
"""Steps in a row with no gain, after which a lane has converged."""

UNPRUNED = -1
"""In place of that count, for a lane that ended with too many variables."""

_DEAREST_STAND_INS = 2.0  # times the work of the function itself


class Lane(NamedTuple):
    """It works on w variables: all of x in order, or those at `index`. Only the `alive` ones move."""

    index: Any  # (w,), or () for all of x
    z: Any  # the last point that was accepted
    trial: Any  # the next to be evaluated
    alive: Any
    bounds: Any  # (low, high), or () if there are none
    metric: Any  # (w,) each variable's length
    aim: Aim
    blur: Any
    f: Any  # at z
    level: Any
    fresh: Any  # whether the host has moved the trial or the blur, so that it need not beat z
    pace: Any  # the length of a step, in a sense that is the rule's own
    clock: Any  # steps so far
    length: Any  # steps in all, as far as that is planned
    tol: Any
    quiet: Any  # steps in a row that gained less than `tol`
    memory: Any

    def clipped(self, u: Array) -> Array:
        """The allowed point nearest to u."""
        return jnp.where(self.alive, jnp.clip(u, *self.bounds) if self.bounds else u, self.z)


class Rule(NamedTuple):
    """A way to step. Its kernel takes a count of steps as its settings."""

    kernel: Any
    memory: Callable[[int], Any]  # that of one new lane of this width, as nested tuples of arrays


class Slope(NamedTuple):
    f: Array
    level: Array
    gradient: Array  # of the level; 0 for the variables that are not alive
    usable: Array  # whether all is finite, and the level has not leapt


def smooths(program: Program) -> bool:
    """Whether L-BFGS works on the kinks' stand-ins. A deep function has many slight kinks, and can do without."""
    if program.smooth is None:
        return False
    return not program.deep or program.smooth.cost()[0] < _DEAREST_STAND_INS * program.cost()[0]


def sloper(model: Model, start: Lane, blurred: bool) -> Callable[[Lane], Slope]:
    """The function that evaluates a lane's trial. Rows of the data are gathered once, outside its loop."""
    model = model.blurred(start.blur) if blurred else model
    objectives = model.whole() if isinstance(start.index, tuple) else model.on(start.index)

    def slope(lane: Lane) -> Slope:
        f, gradient = objectives.weighed_gradient(lane.trial, lambda f: lane.aim.at(f)[1])
        level, gradient = lane.aim.at(f)[0], jnp.where(lane.alive, gradient, 0)
        finite = jnp.isfinite(f.sum() + gradient @ gradient)
        return Slope(f, level, gradient, finite & (level < lane.level + OVERFLOW))

    return slope
