"""One Newton step for a batch of lanes: a quadratic model, its minimiser, a line search, and the verdict."""

from typing import Any, NamedTuple

import numpy as np

from .._common import CONVERGED, MAX_ITER, NON_FINITE, RUNNING, UNBOUNDED
from .._engine import Engine, within
from .._sets import best_weights, mix, qp, times
from . import outputs
from .endings import ARMIJO, FAR, first
from .keeper import Keeper, Unlimited
from .orthants import Orthants
from .shots import Shot

_TRUST = 10.0  # the longest step, in units of the point's own size
_MAX_ITER = 80  # enough to run away to FAR, or to cross a flat valley
_MAX_KINKED_ITER = 200  # over all blurs
_SHARPENING = 0.1
_KINK_TOL = 1e-4  # times the blur; a step off a kink promises about the blur times that kink's share of the objective
_PASSING_TOL = 5e-2  # the same, for a blur on the way to the least, whose minimiser is only a start
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_RATE = 0.01, 100, 4  # Levenberg's, for a Hessian that is indefinite
_SLIGHT_DAMPING = 1e-4  # more hides some of what is left to gain, so the tolerance tightens
_CANCELLED = 4096, 1e-6  # what a step leaves of an entry is rounding error below this many epsilons, and this share
STILL_FALLING = 1e-4  # the fall in a step at a far point that shows an objective to be unbounded
_STALLED = 1000  # a failed line search that promised no more than this many roundings is convergence
_MOST_STIFFNESS = 100  # more would drown the curvature across the front
_HALVINGS = 53  # after which a step is lost to rounding
_MOST_TRIALS = 12  # step lengths in a first call; a sharpened kink is overshot by hundreds of times
_FAIR_SHARE = 0.5  # of its promise; a straight step that gains this much needs no bend
_ALL = slice(None)


def stiffening(slopes: np.ndarray, weights: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """(k, m, w) U, whose UᵀU curves only where one active objective is traded for another, which a ray forbids."""
    return np.sqrt(weights * stiffness[:, None])[..., None] * (slopes - mix(weights, slopes)[:, None])


def pivot_floor(diagonal: np.ndarray, slopes: np.ndarray, weights: np.ndarray, size: Any, eps: float) -> np.ndarray:
    """The least curvature allowed at points of this size (k,), which keeps a singular or linear step finite."""
    return eps**0.75 * np.abs(diagonal) + mix(weights, np.abs(slopes)) * (eps**0.5 / (1 + size))[:, None] + eps**2


class _Found(NamedTuple):
    """The best steps so far. A length of 0 marks a lane that stays."""

    z: np.ndarray
    f: np.ndarray
    alpha: np.ndarray
    gained: np.ndarray


class NewtonStep:
    """`ended` gives the lanes after the step. Lanes are (k,), and outputs are the objectives and then the rows."""

    def __init__(self, engine: Engine, lanes: Shot, ideal: np.ndarray) -> None:
        self._engine, self._lanes, self._ideal, self._kinked = engine, lanes, ideal, engine.program.needs_blur
        self._z, self._m = lanes.z.astype(float, copy=False), engine.m
        self._size = np.abs(self._z).max(axis=1)
        self._piece, self._walls, self._orthants = engine.feasible.piece(lanes.index, lanes.z), engine.walls, None
        if self._walls and len(self._walls.centres):
            self._orthants = Orthants(engine, self._walls, self._piece, lanes)
            self._piece, self._walls = self._orthants.piece, self._orthants.walls
        self._expand()
        self._minimise()

    def _excess(self, f: np.ndarray, which: Any = _ALL) -> np.ndarray:
        return times(self._lanes.blend[which], f[:, : self._m] - self._ideal) - self._lanes.anchor[which]

    def _values(self, z: np.ndarray, which: Any = _ALL) -> np.ndarray:
        f = self._outputs.values(z, which)
        return self._orthants.values(f, z, which) if self._orthants else f

    def _true_rows(self, z: np.ndarray, f: np.ndarray) -> np.ndarray:
        blurred = self._kinked and self._engine.program.blurs_constraints
        return (outputs.exact(self._engine, self._lanes.index, z) if blurred else f)[:, self._m :]

    def _expand(self) -> None:
        """The model: the levels `_u`, their slopes, and the Lagrangian's Hessian with any damping."""
        lanes, z, m = self._lanes, self._z, self._m
        weights = np.concatenate([mix(lanes.weights, lanes.blend), lanes.prices], axis=1)
        if self._orthants:
            weights[:, m + self._orthants.rows] = 0
        self._outputs, (f, jacobian, hessian) = outputs.expanded(self._engine, lanes.index, z, weights, lanes.blur)
        if self._orthants:
            f, jacobian = self._orthants.values(f, z, _ALL), self._orthants.slopes(jacobian)
        if not np.isfinite(hessian.sum()):
            hessian = np.where(np.isfinite(hessian), hessian, 0)
        self._f, self._u, self._slopes = f, self._excess(f), lanes.blend @ jacobian[:, :m]
        if lanes.stiffness.any():
            qp.diagonal(hessian)[...] += (lanes.damping * np.abs(hessian).max(axis=(1, 2)))[:, None]
            apart = stiffening(self._slopes, lanes.weights, lanes.stiffness)
            hessian = hessian + apart.mT @ apart
        self._hessian, self._t = hessian, self._u.max(axis=1)
        self._keeper: Keeper | Unlimited = Unlimited()
        if self._walls:
            size = np.abs(mix(lanes.weights, self._slopes)).max(axis=1, keepdims=True)
            blur = lanes.blur[:, None] if self._kinked else None
            self._keeper = Keeper(self._walls, lanes, self._true_rows(z, f), f[:, m:], jacobian[:, m:], size, blur)

    def _minimise(self) -> None:
        """The model's minimiser, what it promises, and whether that is so little that this step is the last."""
        lanes, z, eps, keeper = self._lanes, self._z, self._engine.eps, self._keeper
        floor = pivot_floor(qp.diagonal(self._hessian), self._slopes, lanes.weights, self._size, eps)
        offsets = self._u - self._t[:, None]
        program = qp.Program(z, self._slopes, offsets, self._hessian, floor, self._piece, keeper.rows)
        self._best = best = qp.minimax(program, lanes.weights)
        keeper.take(best)
        self._d = d = best.z - z
        self._pull, self._length, active = times(self._hessian, d), np.abs(d).max(axis=1), best.weights > 0
        value = (offsets + times(self._slopes, d)).max(axis=1) + (d * self._pull).sum(axis=1) / 2
        self._finite = np.isfinite(self._f.sum(axis=1) + self._length)
        self._penalty = keeper.penalty(self._f, _ALL)
        self._gain = self._penalty - value
        terms = times(lanes.blend, (np.abs(self._f) + self._outputs.terms)[:, : self._m] + np.abs(self._ideal))
        self._noise = noise = 16 * eps * (active * terms).max(axis=1) + keeper.noise
        self._tol = tol = lanes.tol / (1 + lanes.damping / _SLIGHT_DAMPING)
        if self._kinked:
            self._tol = tol = np.where(
                lanes.blur > lanes.least_blur, _PASSING_TOL * lanes.blur, np.minimum(tol, _KINK_TOL * lanes.blur)
            )
        self._alpha = np.minimum(1, _TRUST * (1 + self._size) / self._length)
        # The rest of the gain only levels the objectives, which the step does to second order.
        levelling = -np.where(active, best.weights * offsets, 0).sum(axis=1)
        own = -value - keeper.paid - levelling
        self._last = (own <= tol + noise) & (levelling <= np.sqrt(tol) + noise) & (self._alpha == 1)

    def _bend(self, trial: np.ndarray) -> np.ndarray:
        """Objectives and rows curve apart along the step. A path that bends to cancel that keeps full steps good."""
        best, slopes, piece = self._best, self._slopes, self._piece
        bend, response = self._keeper.bend(trial), best.response[:, : self._m]
        miss = self._excess(trial) - self._t[:, None] + (times(slopes, bend) if self._walls else 0)  # type: ignore[arg-type]
        response = response - mix(best.weights, response)[:, None]  # only differences are symmetric in the slopes
        gram = (slopes - mix(best.weights, slopes)[:, None]) @ response.mT
        bend = bend - mix(best_weights(gram, miss + times(gram, best.weights), best.weights) - best.weights, response)
        bends = np.abs(bend).max(axis=1) < self._length
        if piece.total is not None:  # a bound that cut the path short would break the total
            bends &= (piece.clip(best.z + bend) == best.z + bend).all(axis=1)
        return np.where(bends[:, None], bend, 0)

    def _on_path(self, which: Any, alpha: np.ndarray, bend: np.ndarray | None) -> np.ndarray:
        z, alpha, piece = self._z[which], alpha[:, None], self._piece.of_lanes(which)
        point = np.where(alpha == 1, self._best.z[which], z + alpha * self._d[which])
        if bend is not None:
            point += alpha * alpha * bend[which]
        # What is left of an entry that the step cancelled is rounding error, and becomes an exact zero.
        size = np.abs(z) if piece.total is None else self._size[which, None]
        point[np.abs(point) <= min(_CANCELLED[0] * self._engine.eps, _CANCELLED[1]) * size] = 0
        return piece.mend(point).astype(self._lanes.z.dtype, copy=False)

    def _try(self, found: _Found, lanes: np.ndarray, halvings: np.ndarray, bend: np.ndarray | None) -> np.ndarray:
        """Keep, for each of these lanes, the best step that passes Armijo's test; and give the first step's outputs."""
        alpha, count = self._alpha[lanes, None] * 0.5**halvings, len(halvings)
        which = _ALL if alpha.size == len(lanes) == len(self._z) else lanes.repeat(count)
        trial = self._values(point := self._on_path(which, alpha.ravel(), bend), which)
        merit = self._excess(trial, which).max(axis=1) + self._keeper.penalty(trial, which) + 0 * trial.sum(axis=1)
        gains = (self._t + self._penalty + self._noise)[lanes, None] - merit.reshape(alpha.shape)
        gains = np.where(gains >= ARMIJO * alpha * np.maximum(self._gain[lanes, None], 0), gains, -np.inf)
        better = (gains.max(axis=1) > found.gained[lanes]).nonzero()[0]
        chosen = better * count + gains.argmax(axis=1)[better]
        for kept, own in zip(found, (point, trial, alpha.ravel(), gains.ravel())):
            kept[lanes[better]] = own[chosen]
        return trial[::count]

    def _line_search(self) -> _Found:
        """First straight, and then along a bent path. Each call has a fixed cost, so it tries several lengths."""
        k, batch = len(self._z), self._outputs.batch
        found = _Found(self._lanes.z.copy(), self._f.copy(), np.zeros(k), np.full(k, -np.inf))
        ends = self._try(found, np.arange(k), np.arange(within(batch, k, 1, _MOST_TRIALS) if self._kinked else 1), None)
        poor = found.gained < _FAIR_SHARE * found.alpha * self._gain
        waiting, tried = (self._finite & poor & (self._gain > self._noise)).nonzero()[0], 0
        bend = self._bend(ends) * (self._alpha == 1)[:, None] if len(waiting) else None
        while len(waiting) and tried < _HALVINGS:
            count = within(batch, len(waiting), max(tried, 2), max(tried, _MOST_TRIALS))
            self._try(found, waiting, np.arange(tried, tried + count), bend)
            waiting, tried = waiting[found.alpha[waiting] == 0], tried + count
        return found

    def _kept(self, z: np.ndarray, f: np.ndarray, settled: np.ndarray) -> tuple[Shot, np.ndarray, np.ndarray]:
        """The lanes with their constraints' state, which will never keep those, and which keep them now."""
        if not isinstance(keeper := self._keeper, Keeper):
            return self._lanes, np.zeros(len(z), bool), np.ones(len(z), bool)
        lanes, hopeless, kept = keeper.judged(z, self._true_rows(z, f))
        memory, best = lanes.memory._replace(settled=settled), self._best
        kept |= self._kinked & (lanes.blur > lanes.least_blur)
        if self._orthants:
            pull = mix(best.weights, self._slopes) + self._pull + mix(best.prices, keeper.rows.slopes)
            below, crosses = self._orthants.crossed(z, pull + best.shift[:, None], best.prices)
            memory = memory._replace(below=below, stuck=memory.stuck * ~crosses)
            kept, hopeless = kept & ~crosses, hopeless & ~crosses
        return lanes._replace(memory=memory), hopeless, kept

    def ended(self) -> Shot:
        z, f, alpha, _ = self._line_search()
        moved, far, gain, noise = alpha > 0, self._size > FAR, self._gain, self._noise
        settled = self._last & ((alpha == 1) | (gain <= self._tol + noise))
        settled |= ~moved & (gain <= self._engine.eps**0.5 + _STALLED * noise)
        lanes, hopeless, kept = self._kept(z, f, settled | ~moved)
        falling = far & (self._t - self._excess(f).max(axis=1) > STILL_FALLING) if far.any() else far
        spent = lanes.iterations >= (_MAX_KINKED_ITER if self._kinked else _MAX_ITER)
        status = first(
            (~self._finite, NON_FINITE),
            (falling | (self._t < -(FAR**2)), UNBOUNDED),
            ((settled & kept) | far, CONVERGED),
            ((~moved & kept) | hopeless | spent, MAX_ITER),
            otherwise=RUNNING,
        )
        weights = np.where(self._finite[:, None], self._best.weights, lanes.weights)
        lanes = _adapted(lanes, self._best.bent & kept, alpha)
        lanes = lanes._replace(
            z=z, soft=f[:, : self._m], weights=weights, iterations=lanes.iterations + 1, status=status
        )
        if not self._kinked:
            return lanes
        return _sharpened(lanes, (status == CONVERGED) | ((status == MAX_ITER) & ~moved & ~hopeless))


def _adapted(lanes: Shot, bent: np.ndarray, alpha: np.ndarray) -> Shot:
    """Against negative curvature, stiffness comes first, since it slows nothing down."""
    if not (bent.any() or lanes.damping.any()):
        return lanes
    damping = lanes.damping * np.where(alpha == 1, 1 / _DAMPING_RATE, 2)
    damping = np.where(bent & (lanes.stiffness > 0), np.maximum(_DAMPING_RATE * lanes.damping, _FIRST_DAMPING), damping)
    stiffness = np.where(bent, np.minimum(4 * lanes.stiffness + 1, _MOST_STIFFNESS), lanes.stiffness)
    return lanes._replace(damping=np.minimum(damping, _MOST_DAMPING), stiffness=stiffness)


def _sharpened(lanes: Shot, settled: np.ndarray) -> Shot:
    """A lane that has settled under a blur goes on under a finer one, until it reaches its least."""
    sharpens, finer = settled & (lanes.blur > lanes.least_blur), lanes.blur * _SHARPENING
    blur = np.where(sharpens, np.where(finer > 2 * lanes.least_blur, finer, lanes.least_blur), lanes.blur)
    return lanes._replace(blur=blur, status=np.where(sharpens, np.int32(RUNNING), lanes.status))
