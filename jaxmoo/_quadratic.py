"""Weighted sums of quadratic objectives, solved exactly by Gurobi."""

import numpy as np
from jax import Array

from . import _newton, _starts
from ._engine import Engine, assign, rows
from ._gurobi import Gurobi, TooLargeError
from ._miqp import whole_model
from ._model import Model
from ._status import CONVERGED, MAX_ITER, RUNNING, TIME_LIMIT, UNBOUNDED

_MAX_N = 2000
_WORK = 1.0
_ALTERNATIVES = "Use 'gss', or solve's default method 'mohyb', which have no such limit, or a full licence."


def expansion(model: Model, _: tuple[()], lane: tuple[Array, Array]) -> tuple[Array, Array]:
    """Kernel: the gradient and Hessian of weights·F at x."""
    x, weights = lane
    return model.whole().gradient(x, weights), model.whole().hessian(x, weights)


def coefficients(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Gradients (m, n) at 0 and Hessians (m, n, n), checked against the function's values near and far."""
    n, m = engine.n, engine.m
    if n > _MAX_N:
        raise TooLargeError(
            f"'miqp' takes at most {_MAX_N:,} variables, and Gurobi's free licence 100. {_ALTERNATIVES}"
        )
    gradient, hessian = (part.astype(float) for part in engine.map(expansion, (), (np.zeros((m, n)), np.eye(m)), 1))
    x = np.random.default_rng(0).standard_normal((16, n)) * np.append(0, np.geomspace(1e-3, 1e6, 15))[:, None]
    f = engine.evaluate(x)
    with np.errstate(all="ignore"):
        predicted = f[0] + x @ gradient.T + np.einsum("mij,ki,kj->km", hessian, x, x) / 2
        size = np.abs(f[0]) + np.abs(x) @ np.abs(gradient).T + np.einsum("mij,ki,kj->km", *map(np.abs, (hessian, x, x)))
        wrong = ~(np.abs(f - predicted) <= engine.eps**0.6 * size).all(axis=0)
    if wrong.any():
        raise ValueError(
            f"'miqp' needs quadratic objectives, and objective {wrong.argmax()} is not quadratic. Use 'gss', or "
            "solve's default method, which take any function."
        )
    return gradient, (hessian + hessian.transpose(0, 2, 1)) / 2


def _reach(engine: Engine, q: np.ndarray, g: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box around the ellipsoid of points that are no worse than a known one, which is a valid big-M."""
    eigenvalues, everywhere = np.linalg.eigvalsh(q), np.full(engine.n, np.inf)
    tiny = 1e-10 * np.abs(eigenvalues).max()
    if eigenvalues[0] < -tiny and not np.isfinite([engine.feasible.low, engine.feasible.high]).all():
        raise ValueError("'miqp' needs finite bounds for a weighted sum that is not convex. Give bounds, or use 'gss'.")
    if eigenvalues[0] <= tiny:
        return -everywhere, everywhere
    inverse = np.linalg.inv(q)
    centre = -inverse @ g
    radius = (
        1.001 * np.sqrt(max((known - centre) @ q @ (known - centre), 0) * np.diag(inverse))
        + 1e-4 * np.abs(centre).max()
    )
    return centre - radius, centre + radius


def run(engine: Engine, gurobi: Gurobi, lanes: _newton.Shot, thorough: bool) -> None:
    """Solve each lane, in place. Newton's method recomputes x on Gurobi's support, so no tolerance leaks into it."""
    gradient, hessian = coefficients(engine)
    weights, feasible = lanes.blend[:, 0].astype(float), engine.feasible
    qs, gs = (lambda i: np.tensordot(weights[i], hessian, 1)), weights @ gradient

    def polish(which: np.ndarray, index: np.ndarray, z: np.ndarray) -> _newton.Shot:
        with engine.unwatched():
            return _newton.run(engine, _newton.weighted_sums(index, z.astype(engine.dtype), weights[which]))

    # A thresholded minimiser gives each lane a good point at once, and Gurobi a tight box.
    everyone = np.arange(len(weights))
    guesses = np.array([-np.linalg.lstsq(qs(i), gs[i], rcond=1e-10)[0] for i in everyone])
    first = polish(everyone, *_starts.project(engine, guesses))
    assign(lanes, everyone, first._replace(status=np.where(first.status == UNBOUNDED, UNBOUNDED, RUNNING)))
    for left, i in reversed(list(enumerate(np.flatnonzero(lanes.status == RUNNING)[::-1], 1))):
        engine.check()
        q, g, known = qs(i), gs[i], engine.dense(lanes.index[i, None], lanes.z[i, None])[0].astype(float)
        unit = np.abs(known).max() or 1.0
        scale = max(np.abs(np.diag(q)).min() * unit**2, abs(known @ q @ known) / 2, abs(g @ known)) or 1.0
        seconds = np.inf if engine.placement.shared else engine.remaining() / left
        model = 0 * known, unit, _reach(engine, q, g, known), q * unit**2 / scale, g[None] * unit / scale
        try:
            found, _ = whole_model(gurobi, feasible, *model, seconds, np.inf if thorough else _WORK)
        except TooLargeError as error:
            raise TooLargeError(
                f"'miqp' needs two variables for each of the problem's. {error} {_ALTERNATIVES}"
            ) from error
        if found is not None:
            new = polish(i[None], found.index[None], found.z[None])
            if new.status[0] == UNBOUNDED or weights[i] @ (new.f[0] - lanes.f[i]) <= 0:
                assign(lanes, i, rows(new, 0))
        if lanes.status[i] != UNBOUNDED:
            proved = found is not None and found.proved
            lanes.status[i] = CONVERGED if proved else TIME_LIMIT if np.isfinite(seconds) else MAX_ITER
        lanes.iterations[i] = 1
