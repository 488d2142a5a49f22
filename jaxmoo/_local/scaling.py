"""Finding natural units for the variables and the objectives, so that every later tolerance is relative.

The units come only from ratios that rescaling leaves alone: g²/h is a value of f, and √(f/h) is a length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common import UNBOUNDED
from .._engine import WIDE_BLUR, Cloud, Engine, Model, cloud, extent, join, places, rows
from . import newton, outputs, starting
from .endings import FAR
from .hessians import expansions, has_hessians
from .newton_step import STILL_FALLING

_BLOCK = 24
_EXACT_WORK = 1e10  # a second or two; past it, the Hessian's diagonal is sampled
_SWEEPS, _SAMPLES = 4, 8  # units need only be right to a factor of two
_ON_THE_WAY = np.array([1e-4, 1e-2, 1])  # shares of the way to a lane that ran away
_BEYOND = np.array([1e2, 1e4])  # times the entries that ran away; the others have found their places
_ABYSS = 1e6  # a fall that needs no second look, as along a curved valley
_STEADY = 0.999  # of the fall before; a logarithm falls by the same each time
_ROUNDED_GAIN = (
    1.5  # a slope that is rounding error promises eps² of the value, and a true one far more than this power
)
_OVERSHADOWED = 1e-24, 1e-4  # shares of the first units, between which those at a second point are true and needed
_NOISE = 1e-10  # an objective whose minimum is this much nearer than another's is at its minimum, up to rounding


class Units(NamedTuple):
    """Powers of two; and the size of each Hessian's diagonal and of each kink's argument, in the user's units."""

    x_scale: np.ndarray
    f_scale: np.ndarray
    diagonals: np.ndarray
    kinks: np.ndarray


class RunawayError(Exception):
    """Some objectives fall without limit."""

    def __init__(self, objectives: np.ndarray) -> None:
        self.objectives = objectives


def block_derivatives(model: Model, _: tuple[()], lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Kernel: the gradient and the Hessian's diagonal of weights·F, for a block of variables."""
    index, z, weights = lane
    regular = model.blurred(WIDE_BLUR).on(index).regular
    return regular(lambda f: f.gradient(z, weights)), regular(lambda f: jnp.diagonal(f.hessian(z, weights)))


def sampled_derivatives(model: Model, _: tuple[()], lane: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """Kernel: the gradient of weights·F, and its Hessian times some vectors."""
    x, weights, vectors = lane
    regular = model.blurred(WIDE_BLUR).whole().regular
    return regular(lambda f: f.gradient(x, weights)), regular(lambda f: jax.vmap(f.curvature(x, weights))(vectors))


def derivatives(
    engine: Engine, index: np.ndarray, z: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Sizes (m, n) of the Jacobian and of the Hessians' diagonals at one sparse point, with 0 where not finite."""
    dense = engine.dense(index[None], z[None])
    n, m, index, z = engine.n, engine.m, index[z != 0], z[z != 0]
    base = 0 if not len(z) and not engine.feasible.boxed else engine.width
    width, blocks = base + _BLOCK, -(-n // _BLOCK)
    work = 2 * width * engine.program.cost(width)[0]
    if has_hessians(engine):
        gradients, hessians = expansions(engine, dense)
        gradient, diagonal = gradients[0], np.diagonal(hessians[0], axis1=1, axis2=2)
    elif m * blocks * work <= _EXACT_WORK:
        others = np.setdiff1d(np.arange(n), index)
        lanes = np.full((blocks, width), n)
        lanes[:, : len(z)], lanes[:, base:] = (
            index,
            np.pad(others, (0, blocks * _BLOCK - len(others)), constant_values=n).reshape(blocks, -1),
        )
        inputs = (
            np.tile(lanes, (m, 1)),
            np.tile(np.pad(z, (0, width - len(z))), (m * blocks, 1)),
            np.repeat(np.eye(m), blocks, axis=0),
        )
        size = engine.chunk(min(16, m * blocks), work, engine.local_floats(width, 2 * width))
        tables = np.zeros((2, m, n + 1))
        tables[:, :, lanes.ravel()] = np.reshape(engine.map(block_derivatives, (), inputs, size), (2, m, -1))
        gradient, diagonal = tables[:, :, :n]
    else:  # Ruiz's equilibration, with each row's norm sampled, stands in for a diagonal that costs too much
        x, scale = np.tile(dense, (m, 1)), np.ones((m, n))
        for _ in range(_SWEEPS):
            vectors = scale[:, None] * rng.choice([-1.0, 1.0], (m, _SAMPLES, n))
            gradient, products = engine.map(sampled_derivatives, (), (x, np.eye(m), vectors), 1)
            diagonal = np.sqrt((products.astype(float) ** 2).mean(axis=1)) / scale
            scale = np.where(diagonal > 0, diagonal, scale**-2) ** -0.5
    return tuple(np.abs(np.nan_to_num(table, posinf=0, neginf=0)) for table in (gradient, diagonal))  # type: ignore[return-value]


def _typical(values: np.ndarray, count: int) -> float:
    """The median of the largest positive values, which neither one outlier nor rounding noise decides."""
    values = np.sort(values[np.isfinite(values) & (values > 0)])[-count:]
    return float(np.median(values[values > 1e-8 * values[-1]])) if len(values) else np.nan


def _median(values: np.ndarray) -> float:
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.quantile(values, 0.5, method="lower")) if len(values) else np.nan


def power_of_two(values: np.ndarray) -> np.ndarray:
    return 2.0 ** np.round(np.log2(values))


def _lengths(engine: Engine, gradient: np.ndarray, diagonal: np.ndarray, f_scale: np.ndarray) -> np.ndarray:
    """(n,) how far each variable moves to change the scaled objectives by about 1. NaN scales do not count."""
    feasible = engine.task.feasible
    lengths = np.nansum(diagonal / f_scale[:, None], axis=0) ** -0.5
    lengths = np.where(np.isfinite(lengths), lengths, 1 / np.nansum(gradient / f_scale[:, None], axis=0))
    lengths = np.minimum(lengths, np.where(feasible.high > feasible.low, feasible.high - feasible.low, np.inf))
    known = np.isfinite(lengths)
    usual = np.median(lengths[known]) if known.any() else 1.0
    if feasible.total is not None:  # variables that are summed share a unit
        return np.full(engine.n, max(usual, abs(feasible.total) / feasible.width))
    return np.maximum(np.where(known, lengths, usual), feasible.least)


def guess(engine: Engine, index: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> tuple[Units, np.ndarray]:
    """Units from the derivatives at one point, and the size (m, n) of the Jacobian there."""
    gradient, diagonal = derivatives(engine, index, z, rng)
    value = outputs.objectives(engine, index[None], z[None])[0]
    feasible, count = engine.task.feasible, max(engine.feasible.s, 3)
    with np.errstate(all="ignore"):
        known = np.where(diagonal > 0, gradient**2 / diagonal, gradient**2 / diagonal.max(axis=1, keepdims=True))
        saddle = np.fmax.reduce(known, axis=1) < engine.eps**_ROUNDED_GAIN * np.abs(value)
        gradient = np.where(saddle[:, None], 0, gradient)
        steps = np.array([_median(row) for row in gradient / diagonal])
        gradient = np.where((steps < _NOISE * np.nanmax([*steps, 0]))[:, None], 0, gradient)
        gains = gradient * np.minimum(gradient / diagonal, feasible.high - feasible.low)
        f_scale = np.array([_typical(row, count) for row in gains])
        lengths = _lengths(engine, gradient, diagonal, f_scale)
        changes = [_typical(row, count) for row in gradient * lengths + diagonal * lengths**2]
        f_scale = np.nan_to_num(np.where(np.isnan(f_scale), changes, f_scale), nan=1.0)
        return Units(
            power_of_two(_lengths(engine, gradient, diagonal, f_scale)),
            power_of_two(f_scale),
            diagonal,
            engine.kink_sizes,
        ), gradient


def levelled(engine: Engine, base: Cloud, gradient: np.ndarray) -> Cloud:
    """The base with its free variables at their best; or, for one quadratic with none, its steepest variable.

    A target's mean of a million is an intercept's to remove, and says nothing of the front's size.
    """
    free, (index,), (z,) = engine.feasible.free, base.index, base.z
    if not len(free):
        steepest = (gradient[0] * engine.x_scale).argmax()
        if engine.m > 1 or not engine.program.quadratic or engine.feasible.grouped or z.any():
            return rows(base, slice(0))
        index = np.append(steepest, np.full(len(z) - 1, engine.n)).astype(index.dtype)
    else:
        index = np.where(np.isin(index, free) | (z != 0), index, engine.n)
    lanes = newton.run(engine, newton.weighted_sums(index[None], z[None], np.ones((1, engine.m))))
    return cloud(rows(lanes, lanes.status != UNBOUNDED))


def overshadowed(first: Units, second: Units) -> bool:
    """Whether the second units are far finer than the first, and yet more than rounding error."""
    shares = second.f_scale / first.f_scale
    return bool(shares.min() < _OVERSHADOWED[1] and shares.min() > _OVERSHADOWED[0])


def blend(span: np.ndarray, eps: float) -> np.ndarray:
    """(m, m) scales the objectives and adds a trace of all to each, so that no minimiser is only weakly optimal."""
    return (np.eye(len(span)) + eps**0.5 / 2) / span


def check_bounded(engine: Engine, lanes: Any, objective: np.ndarray) -> None:
    """Raise `RunawayError` if a lane ran away, and its objective is seen to keep falling on the way there and beyond.

    A lane may also drift far along a ray or a plateau on which nothing changes, while it gains in other directions.
    The lanes have an `index`, a `z` and a `status`.
    """
    if not (away := np.flatnonzero(lanes.status == UNBOUNDED)).size:
        return
    home = engine.feasible.witness[None]
    far, feasible = engine.dense(lanes.index[away], lanes.z[away]), engine.feasible
    beyond = np.clip(far * _BEYOND[:, None, None], feasible.low, feasible.high)
    path = np.vstack([home + _ON_THE_WAY[:, None, None] * (far - home), np.where(np.abs(far) > FAR**0.5, beyond, far)])
    f = engine.evaluate(path.reshape(-1, engine.n)).reshape(len(path), len(away), engine.m)
    own = f[:, np.arange(len(away)), objective[away]]
    plunges, falls = (own[0] - own[len(_ON_THE_WAY) - 1] > _ABYSS) | (own < -FAR).any(axis=0), -np.diff(own, axis=0)
    # What stays above 0 and falls ever more slowly may well be a sum of squares.
    negative, steady = (own < 0).any(axis=0), falls[-1] >= _STEADY * falls[-2]
    if (falling := (plunges & negative) | ((falls > STILL_FALLING).all(axis=0) & (negative | steady))).any():
        raise RunawayError(np.unique(objective[away][falling]))


def ends(engine: Engine, u: np.ndarray) -> Cloud:
    """The best point for each objective alone, over Newton's method from the dense starts u (k, n)."""
    m = engine.m
    index, z = (np.tile(part, (m, 1)) for part in starting.project(engine, u))
    objective = np.repeat(np.arange(m), len(u))
    anchors, weights = newton.end_anchors(m)[objective], np.eye(m)[objective]
    pure = newton.begin(index, z, np.eye(m), anchors, weights, 1e-6)
    blended = newton.begin(index, z, blend(np.ones(m), engine.eps), anchors, weights, engine.eps**0.75)
    lanes = newton.run(engine, join(pure, blended))
    check_bounded(engine, lanes, np.tile(objective, 2))
    lanes = rows(lanes, slice(len(z), None))
    value = np.where(
        np.isfinite(lanes.f).all(axis=1) & (lanes.status != UNBOUNDED), lanes.f[np.arange(len(z)), objective], np.inf
    )
    return cloud(rows(lanes, places(objective, value) == 0))


def refine(engine: Engine, units: Units, gradient: np.ndarray, corners: Cloud, centre: Any = 0) -> Units:
    """Units in which the front, as far as its `corners` show it, spans about 1 around the dense `centre`."""
    f_scale = units.f_scale * power_of_two(extent(corners.f))
    with np.errstate(all="ignore"):
        lengths = _lengths(engine, gradient, units.diagonals, f_scale)
    # The derivatives were taken at one point. Where the corners show lengths of another order, they win.
    sizes = (engine.dense(corners.index, corners.z) - centre) * units.x_scale / lengths
    size = np.linalg.norm(sizes, axis=1).max()
    lengths *= size / np.clip(size, 1 / 4, 4) if size > 1e-6 else 1
    return units._replace(x_scale=power_of_two(lengths), f_scale=f_scale)
