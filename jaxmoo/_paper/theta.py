"""θ_L for a batch: bounds in JAX, and a question to Gurobi for each lane whose bounds stay apart."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Engine, Model, Slopes
from .._gurobi import Gurobi, LicenceError, TooLargeError, core_direction, full_direction
from .._sets import Feasible, either, lane_loop, minimax, mix, take

UNASKED, PROVED, UNPROVED = range(3)
PASSES = {"auto": 4, "exact": 10, "full": 1}
_AUTO_WORK = 1.0


class Hint(NamedTuple):
    """Gurobi's answer for the present iterate."""

    index: Any  # (w,)
    z: Any  # (w,)
    state: Any  # UNASKED, PROVED or UNPROVED


class Bounds(NamedTuple):
    """The best step found, and lower ≤ θ_L ≤ upper."""

    index: Any  # (w,) the support of x + d
    z: Any  # (w,) x + d on it
    upper: Any
    lower: Any
    weights: Any  # (m,) the λ of the lower bound
    shift: Any  # its multiplier for the total, over L
    noise: Any  # rounding error in the bounds

    @property
    def closed(self) -> Any:
        return self.upper - self.lower <= self.noise


def no_hint(index: np.ndarray, z: np.ndarray) -> Hint:
    return Hint(index.copy(), z.copy(), np.full(len(z), UNASKED))


def bound(
    feasible: Feasible, index: Array, z: Array, jacobian: Array, L: Array, hint: Hint, passes: Array, share: Array
) -> Bounds:
    """Bound θ_L at the point (index, z), stopping early once upper ≤ share·lower.

    Each pass solves one support exactly, which gives an upper bound and a λ. The relaxation at that λ gives a
    lower bound and the next support. Without a duality gap, the optimal support's own λ closes the bounds.
    """
    x, slopes = feasible.spread(index, z), jacobian / L
    size = jnp.abs(slopes)

    def improve(state: tuple[Bounds, Array, Array, Array]) -> tuple[Bounds, Array, Array, Array]:
        best, trial, values, count = state
        trial, values = jnp.where(count == 0, index, trial), jnp.where(count == 0, z, values)
        piece = feasible.piece(trial, values)
        values = piece.project(values)
        d = feasible.spread(trial, values) - x
        step = minimax(values, take(slopes + d, trial), (slopes * d).sum(axis=1), jnp.ones((), x.dtype), piece)
        value = L * (step.value + (d * d).sum() / 2)
        better = piece.reachable() & (value < best.upper)
        stride = jnp.where(better | (count < 1), 1, 0.5**count).astype(x.dtype)
        weights = best.weights + stride * (step.weights - best.weights)
        relaxed = feasible.relax(x - mix(weights, slopes), x, step.shift)
        higher = L * relaxed.bound > best.lower
        noise = 64 * jnp.finfo(x.dtype).eps * L * (size.max(axis=0) * (mix(weights, size) + jnp.abs(x))).sum()
        new = Bounds(trial, step.z, value, L * relaxed.bound, weights, relaxed.shift, noise)
        best = either([better] * 3 + [higher] * 4, new, best)
        return best, relaxed.index, relaxed.z, count + 1

    def unsettled(state: tuple[Bounds, Array, Array, Array]) -> Array:
        best, count = state[0], state[3]
        return (count < 1) | ((count < passes) & ~best.closed & (best.upper > share * best.lower))

    zero = jnp.zeros((), x.dtype)
    start = Bounds(index, z, zero, zero - jnp.inf, jnp.zeros(len(slopes), x.dtype), zero, zero)
    return lane_loop(unsettled, improve, (start, hint.index, hint.z, jnp.where(hint.state == UNASKED, 0, -1)), z)[0]


class Question(NamedTuple):
    """θ_L at a sparse point, or θ of (4) where `local` is set."""

    index: Any
    z: Any
    L: Any
    local: Any
    hint: Hint


def direction(model: Model, passes: Array, lane: Question) -> tuple[Bounds, Slopes]:
    """Kernel: the bounds, and the Jacobian that Gurobi would need."""
    x = model.feasible.spread(lane.index, lane.z)
    f, jacobian = model.whole().jacobian(x)
    around = model.feasible.around(x)
    feasible = jax.tree.map(lambda near, far: jnp.where(lane.local, near, far), around, model.feasible)
    return bound(feasible, lane.index, lane.z, jacobian, lane.L, lane.hint, passes, jnp.asarray(1.0)), Slopes(
        f, jacobian
    )


@dataclasses.dataclass
class Oracle:
    """Puts open lanes to Gurobi. In "auto" mode a question that cannot be answered is left unproved."""

    engine: Engine
    gurobi: Gurobi
    mode: str
    allowance: float = math.inf  # questions left
    failure: LicenceError | None = None

    def ask(self, feasible: Feasible, x: np.ndarray, jacobian: np.ndarray, L: float, bounds: Bounds) -> Hint:
        """One lane's answer."""
        self.engine.check()
        found, proved = None, False
        x, slopes, seconds = x.astype(float), jacobian.astype(float) / L, self.engine.remaining()
        if self.engine.placement.shared or not self.engine.watching:
            seconds = math.inf
        try:
            if self.mode == "full":
                found = full_direction(self.gurobi, feasible, x, slopes, seconds)
                proved = found is not None and found.proved
            elif self.allowance > 0 and self.failure is None:
                self.allowance -= 1
                dual = (
                    bounds.weights.astype(float),
                    float(bounds.shift),
                    float(bounds.upper / L),
                    float(bounds.noise / L),
                )
                work = _AUTO_WORK if self.mode == "auto" else math.inf
                found, proved = core_direction(self.gurobi, feasible, x, slopes, *dual, seconds, work)
        except TooLargeError as error:
            if self.mode != "auto":
                cause = "subproblem='full' sends the whole model" if self.mode == "full" else "Near-ties leave θ_L open"
                raise RuntimeError(f"{cause}. {error} Use subproblem='auto' in moiht, or a full licence.") from error
        except LicenceError as error:
            if self.mode != "auto":
                raise
            self.failure = error
        self.engine.check()
        if not proved and self.mode != "auto":
            raise RuntimeError(
                "Gurobi could not prove θ_L to within its tolerances. Rescale the objectives to similar sizes, or "
                "use subproblem='auto' in moiht."
            )
        source = bounds if found is None else found
        return Hint(source.index, source.z, PROVED if proved else UNPROVED)


def directions(oracle: Oracle, index: np.ndarray, z: np.ndarray, L: float, local: bool) -> tuple[Bounds, np.ndarray]:
    """The best steps at sparse points (k, w), and whether the Jacobian is finite at each."""
    engine = oracle.engine
    lanes = Question(index, z, np.full(len(z), L), np.full(len(z), local), no_hint(index, z))
    size = engine.dense_chunk(16)
    bounds, (_, jacobians) = engine.map(direction, PASSES["exact"], lanes, size)
    finite = np.isfinite(jacobians).all(axis=(1, 2))
    undecided = np.flatnonzero(finite & ~bounds.closed)
    for i in undecided:
        x = engine.dense(index[i, None], z[i, None])[0]
        feasible = engine.feasible.around(x, np) if local else engine.feasible
        answer = oracle.ask(feasible, x, jacobians[i], L, Bounds(*(part[i] for part in bounds)))
        for target, part in zip(lanes.hint, answer):
            target[i] = part
    return engine.map(direction, PASSES["exact"], lanes, size)[0] if len(undecided) else bounds, finite
