"""One support on one ray: minimise t(x) = max_j (u_j(x) − a_j) by Newton steps, where u = blend·(F − ideal)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Model
from .._program import Program
from .._sets import Piece, Step, best_weights, minimax, mix
from .keeper import Keeper, Unlimited
from .line_search import ARMIJO, FAR, backtrack, first, rounding
from .orthants import Orthants

_TRUST = 10.0  # the longest step, in units of the point's own size
_MAX_ITER = 80  # enough to run away to FAR, or to cross a flat valley
_MAX_KINKED_ITER = 200  # over all blurs
_SHARPENING = 0.1
_KINK_TOL = 1e-4  # times the blur; a step off a kink promises about the blur times that kink's share of the objective
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_RATE = 0.01, 100, 4  # Levenberg's, for a Hessian that is indefinite
_SLIGHT_DAMPING = 1e-4  # more hides some of what is left to gain, so the tolerance tightens
_CANCELLED = 4096, 1e-6  # what a step leaves of an entry is rounding error below this many epsilons, and this share
STILL_FALLING = 1e-4  # the fall in a step at a far point that shows an objective to be unbounded
_STALLED = 1000  # a failed line search that promised no more than this many roundings is convergence
_MOST_STIFFNESS = 100  # more would drown the curvature across the front
_FEW = 3  # objectives, for which a sum that is spelled out is faster than a product


class Shot(NamedTuple):
    """A lane."""

    index: Any
    z: Any
    f: Any
    soft: Any  # F with its kinks blurred, which is what the lane minimises
    blend: Any  # (m, m)
    anchor: Any  # (m,)
    weights: Any  # (m,) the latest λ
    tol: Any  # a step that gains less than this on the Lagrangian is the last
    stiffness: Any  # the penalty along the front that makes a concave front's Hessian positive definite
    damping: Any  # added to the whole diagonal, as a share of the Hessian's size, where that is not enough
    blur: Any  # it shrinks each time that the lane converges
    least_blur: Any
    prices: Any  # (k,) the multipliers of the user's constraints
    penalties: Any  # (k,) the weights of their misses in the line search
    lift: Any  # (k,) added to their blurred values
    settled: Any  # whether the last step was the last on its smooth problem
    below: Any  # (w,) the side taken by each variable that rests at the centre of a distance, as in `orthants`
    miss: Any  # how far z is from keeping those; if that is not 0, f is NaN
    stuck: Any  # steps in a row that could not lower the miss
    iterations: Any
    status: Any


class Settings(NamedTuple):
    ideal: Any
    steps: Any


def stiffened(hessian: Array, slopes: Array, weights: Array, stiffness: Array) -> Array:
    """Add curvature only along directions that trade one active objective for another, which a ray forbids."""
    apart = jnp.sqrt(weights * stiffness)[:, None] * (slopes - mix(weights, slopes))
    return sum((row[:, None] * row for row in apart), hessian) if len(apart) <= _FEW else hessian + apart.T @ apart


def pivot_floor(diagonal: Array, slopes: Array, weights: Array, z: Array) -> Array:
    """The least curvature allowed, which keeps a singular or linear direction's step finite."""
    eps = jnp.finfo(z.dtype).eps
    return eps**0.75 * jnp.abs(diagonal) + eps**0.5 * mix(weights, jnp.abs(slopes)) / (1 + jnp.abs(z).max()) + eps**2


def _bent_path(step: Step, slopes: Array, miss: Array, bend: Array, d: Array, piece: Piece) -> Array:
    """The objectives curve apart along d, by `miss`. Bending the path to cancel that keeps full steps acceptable."""
    response = step.response - mix(step.weights, step.response)  # only differences are symmetric in the slopes
    gram = ((slopes - mix(step.weights, slopes))[:, None] * response).sum(axis=2)
    bend -= mix(best_weights(gram, miss + gram @ step.weights) - step.weights, response)
    bends = jnp.abs(bend).max() < jnp.abs(d).max()
    if piece.total is not None:  # a bound that cut the path short would break the total
        bends &= (piece.clip(step.z + bend) == step.z + bend).all()
    return jnp.where(bends, bend, 0)


def _adapted(lane: Shot, bent: Array, alpha: Array) -> Shot:
    """Against negative curvature, stiffness comes first, since it slows nothing down."""
    damping = lane.damping * jnp.where(alpha == 1, 1 / _DAMPING_RATE, 2)
    damping = jnp.where(bent & (lane.stiffness > 0), jnp.maximum(_DAMPING_RATE * lane.damping, _FIRST_DAMPING), damping)
    stiffness = jnp.where(bent, jnp.minimum(4 * lane.stiffness + 1, _MOST_STIFFNESS), lane.stiffness)
    return lane._replace(damping=jnp.minimum(damping, _MOST_DAMPING), stiffness=stiffness)


def _sharpened(lane: Shot, settled: Array) -> Shot:
    """A lane that has settled under a blur goes on under a finer one, until it reaches its least."""
    sharpens = settled & (lane.blur > lane.least_blur)
    blur = jnp.where(lane.blur * _SHARPENING > 2 * lane.least_blur, lane.blur * _SHARPENING, lane.least_blur)
    return lane._replace(blur=jnp.where(sharpens, blur, lane.blur), status=jnp.where(sharpens, RUNNING, lane.status))


def _needs_blur(joint: Program, m: int) -> bool:
    """Whether there are kinks besides those of limits on distances, which `orthants` takes as they are."""
    kinked = joint.kinked_outputs()
    return bool(kinked[:m].any() or (kinked & ~joint.l1_outputs())[m:].any())


def newton_round(model: Model, settings: Settings, lane: Shot) -> Shot:
    """Kernel: a bounded number of steps."""
    m, limits, joint = len(lane.f), model.arrays.walls, model.joint()
    kinked = _needs_blur(joint.program, m)
    exact, whole, eps = joint.on(lane.index), model.feasible.piece(lane.index, lane.z), jnp.finfo(lane.z.dtype).eps
    orthants = Orthants.on(limits, whole, lane.index, model.arrays.x_scale) if limits and len(limits.centres) else None

    def excess(f: Array) -> Array:
        return (lane.blend * (f[:m] - settings.ideal)).sum(axis=1) - lane.anchor

    def step(lane: Shot) -> Shot:
        z, weights, tol = lane.z, lane.weights, lane.tol / (1 + lane.damping / _SLIGHT_DAMPING)
        objectives, piece, walls = joint.blurred(lane.blur).on(lane.index) if kinked else exact, whole, limits
        if orthants:
            objectives, piece, walls = orthants.around(lane, objectives)
        if kinked:
            tol = jnp.minimum(jnp.where(lane.blur > lane.least_blur, jnp.inf, tol), _KINK_TOL * lane.blur)
        multipliers = mix(weights, lane.blend)
        f, jacobian, hessian = objectives.expansion(z, jnp.append(multipliers, lane.prices) if walls else multipliers)
        t, slopes = excess(f).max(), (lane.blend[:, :, None] * jacobian[:m]).sum(axis=1)
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
        damped = hessian + lane.damping * jnp.abs(hessian).max() * np.eye(len(z), dtype=z.dtype)
        hessian = stiffened(damped, slopes, weights, lane.stiffness)
        keeper: Keeper | Unlimited = Unlimited()
        if walls:
            values = exact.values(z)[m:] if kinked else f[m:]
            keeper = Keeper(
                walls, lane, values, f[m:], jacobian[m:], mix(weights, slopes), lane.blur if kinked else None
            )
        floor = pivot_floor(jnp.diagonal(hessian), slopes, weights, z)
        best = minimax(z, slopes, excess(f) - t, hessian, piece, floor, keeper.rows)
        d, penalty, trial = best.z - z, keeper.penalty(best), objectives.values(best.z)
        gain = penalty(f) - best.value
        noise = (lane.blend * rounding(jnp.abs(f[:m]) + jnp.abs(settings.ideal))).sum(axis=1)
        noise = 4 * jnp.where(best.weights > 0, noise, 0).max() + keeper.noise(best)
        alpha = jnp.minimum(1, _TRUST * (1 + jnp.abs(z).max()) / jnp.abs(d).max())
        # The rest of the gain only levels the objectives, which the step does to second order.
        levelling = t - jnp.where(best.weights > 0, best.weights * excess(f), 0).sum()
        own = -best.value - keeper.paid(best)
        last = (own - levelling <= tol + noise) & (levelling <= jnp.sqrt(tol) + noise) & (alpha == 1)
        bend = keeper.bend(best, trial)
        bend = _bent_path(best, slopes, excess(trial) - t + (slopes * bend).sum(axis=1), bend, d, piece)

        def path(alpha: Array) -> Array:
            point = jnp.where(alpha == 1, best.z, z + alpha * d) + alpha * alpha * bend
            # What is left of an entry that the step cancelled is rounding error, and becomes an exact zero.
            size = jnp.abs(z) if piece.total is None else jnp.abs(z).max()
            cancelled = jnp.abs(point) <= min(_CANCELLED[0] * eps, _CANCELLED[1]) * size
            return piece.mend(jnp.where(cancelled, 0, point))

        def accept(trial: Array, alpha: Array) -> Array:
            return (
                excess(trial).max() + penalty(trial) <= t + penalty(f) - ARMIJO * alpha * jnp.maximum(gain, 0) + noise
            )

        finite = jnp.isfinite(f).all() & jnp.isfinite(best.z).all()
        found = backtrack(objectives.values, path, accept, z, f, alpha, finite)
        moved, far = found.accepted, jnp.abs(z).max() > FAR
        z, f = jnp.where(moved, found.z, z), jnp.where(moved, found.f, f)
        settled = (last & ((found.alpha == 1) | (gain <= tol + noise))) | (
            ~moved & (gain <= eps**0.5 + _STALLED * noise)
        )
        hopeless, kept = jnp.array(False), jnp.array(True)
        if isinstance(keeper, Keeper):
            lane, hopeless, kept = keeper.judged(lane, best, z, exact.values(z)[m:] if kinked else f[m:])
            lane = lane._replace(settled=settled | ~moved)
            kept |= kinked & (lane.blur > lane.least_blur)
            if orthants:
                pull = mix(best.weights, slopes) + hessian @ d + mix(best.prices, jacobian[m:]) + best.shift
                below, crosses = orthants.crossed(lane, z, pull, best.prices)
                lane = lane._replace(below=below, stuck=jnp.where(crosses, 0, lane.stuck))
                kept, hopeless = kept & ~crosses, hopeless & ~crosses
        status = first(
            (~finite, NON_FINITE),
            ((far & moved & (t - excess(f).max() > STILL_FALLING)) | (t < -(FAR**2)), UNBOUNDED),
            ((settled & kept) | far, CONVERGED),
            ((~moved & kept) | hopeless | (lane.iterations >= (_MAX_KINKED_ITER if kinked else _MAX_ITER)), MAX_ITER),
            otherwise=RUNNING,
        )
        lane = _adapted(lane, best.bent & kept, found.alpha)._replace(
            z=z,
            soft=f[:m],
            weights=jnp.where(finite, best.weights, weights),
            iterations=lane.iterations + 1,
            status=status,
        )
        return _sharpened(lane, (status == CONVERGED) | ((status == MAX_ITER) & ~moved & ~hopeless)) if kinked else lane

    start, stop = lane._replace(z=whole.project(lane.z)), lane.iterations + settings.steps
    end = lax.while_loop(lambda lane: (lane.status == RUNNING) & (lane.iterations < stop), step, start)
    f = exact.values(end.z)[:m] if kinked else end.soft
    reachable = whole.reachable()
    return end._replace(f=jnp.where(reachable & (end.miss == 0), f, jnp.nan), miss=jnp.where(reachable, end.miss, 0))
