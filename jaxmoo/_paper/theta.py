"""θ_L for a batch: bounds in JAX, and a question to Gurobi for each lane whose bounds stay apart."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import Engine, Generic, assign, lengthened, rows
from .._gurobi import Gurobi, LicenceError, TooLargeError, core_direction, full_direction
from .._sets import Feasible, mix, repeat, steepest, times
from .pairs import dense_pairs

UNASKED, PROVED, UNPROVED = range(3)
PASSES = {"auto": 4, "exact": 10, "full": 1}
_AUTO_WORK = 1.0


class Hint(NamedTuple):
    """Gurobi's answer for the present iterate."""

    used: Any  # (n,)
    x: Any
    state: Any  # UNASKED, PROVED or UNPROVED


class Bounds(NamedTuple):
    """The best step found, and lower ≤ θ_L ≤ upper."""

    used: Any  # (n,) the support of x + d
    x: Any  # x + d
    upper: Any
    lower: Any
    weights: Any  # (m,) the λ of the lower bound
    shift: Any  # its multiplier for the total, over L
    noise: Any  # rounding error in the bounds

    @property
    def closed(self) -> Any:
        return self.upper - self.lower <= self.noise


def no_hint(used: np.ndarray, x: np.ndarray) -> Hint:
    return Hint(used.copy(), x.copy(), np.full(len(x), UNASKED))


def bound(
    feasible: Feasible, used: Array, x: Array, jacobian: Array, L: Array, hint: Hint, passes: Array, share: Any
) -> Bounds:
    """Bound θ_L at the dense pair (used, x), stopping early once upper ≤ share·lower.

    Each pass solves one support exactly, which gives an upper bound and a λ. The relaxation at that λ gives a
    lower bound and the next support. Without a duality gap, the optimal support's own λ closes the bounds.
    """
    slopes = jacobian / L
    size = jnp.abs(slopes)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, best, trial, values, count = state
        trial, values = jnp.where(count == 0, used, trial), jnp.where(count == 0, x, values)
        piece = feasible.dense_piece(trial, values)
        d = (values := piece.project(values)) - x
        step = steepest(values, jnp.where(trial, slopes + d, 0), times(slopes, d), piece)
        value = L * (step.value + (d * d).sum() / 2)
        better = piece.reachable() & (value < best.upper)
        stride = jnp.where(better | (count < 1), 1, 0.5**count).astype(x.dtype)
        weights = best.weights + stride * (step.weights - best.weights)
        relaxed = feasible.relax(x - mix(weights, slopes), x, step.shift)
        higher = L * relaxed.bound > best.lower
        noise = 64 * np.finfo(x.dtype).eps * L * (size.max(axis=0) * (mix(weights, size) + jnp.abs(x))).sum()
        new = Bounds(trial, step.z, value, L * relaxed.bound, weights, relaxed.shift, noise)
        best = Bounds(*map(jnp.where, [better] * 3 + [higher] * 4, new, best))
        unsettled = (count < 0) | ((count + 1 < passes) & ~best.closed & (best.upper > share * best.lower))
        return unsettled, best, relaxed.used, relaxed.x, count + 1

    zero = jnp.zeros((), x.dtype)
    start = Bounds(used, x, zero, zero - jnp.inf, jnp.zeros(len(slopes), x.dtype), zero, zero)
    return repeat(improve, (hint.state >= 0, start, hint.used, hint.x, jnp.where(hint.state == UNASKED, 0, -1)))[1]


class Question(NamedTuple):
    used: Any
    x: Any
    jacobian: Any
    hint: Hint


@Generic
def direction(feasible: Feasible, settings: tuple[Array, Array, Array], lane: Question) -> Bounds:
    """Kernel: the bounds on θ_L, or on θ of (4) where `local` is set."""
    (L, passes, local), around = settings, feasible.around(lane.x)
    own: Any = {
        name: jnp.where(local, getattr(around, name), getattr(feasible, name)) for name in ("low", "high", "forced")
    }
    return bound(dataclasses.replace(feasible, **own), lane.used, lane.x, lane.jacobian, L, lane.hint, passes, 1.0)


@dataclasses.dataclass
class Oracle:
    """Puts open lanes to Gurobi. In "auto" mode a question that cannot be answered is left unproved."""

    engine: Engine
    gurobi: Gurobi
    mode: str
    allowance: float = math.inf  # questions left
    failure: LicenceError | None = None

    def ask(self, feasible: Feasible, x: np.ndarray, jacobian: np.ndarray, L: float, bounds: Bounds) -> Hint:
        """One lane's answer. Its arrays may be padded."""
        self.engine.check()
        found, proved = None, False
        x, slopes, seconds = (
            x[: feasible.n].astype(float),
            jacobian[:, : feasible.n].astype(float) / L,
            self.engine.remaining(),
        )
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
        used, x = bounds[:2] if found is None else rows(dense_pairs(self.engine, found.index[None], found.z[None]), 0)
        return Hint(used, x, PROVED if proved else UNPROVED)


def directions(oracle: Oracle, index: np.ndarray, z: np.ndarray, L: float, local: bool) -> tuple[Bounds, np.ndarray]:
    """The best steps at sparse points (k, w), and whether the Jacobian is finite at each."""
    engine, (used, x) = oracle.engine, dense_pairs(oracle.engine, index, z)
    jacobians = lengthened(engine.slopes(x).jacobian[:, : engine.m], engine.padded_n)
    lanes, settings = Question(used, x, jacobians, no_hint(used, x)), (L, PASSES["exact"], local)
    bounds, finite = engine.map(direction, settings, lanes, engine.dense_chunk(16)), np.isfinite(jacobians).all((1, 2))
    undecided = np.flatnonzero(finite & ~bounds.closed)
    for i in undecided:
        feasible = engine.feasible.around(x[i, : engine.n]) if local else engine.feasible
        assign(lanes.hint, i, oracle.ask(feasible, x[i], jacobians[i], L, rows(bounds, i)))
    return engine.map(direction, settings, lanes, engine.dense_chunk(16)) if len(undecided) else bounds, finite
