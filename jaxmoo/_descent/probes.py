"""Sizes and curvatures from a few dense gradients, for which no kernel of second derivatives is compiled."""

from typing import Any

import numpy as np

from .._engine import Engine, dense_batches, within

_LADDER = 10.0 ** np.arange(-8, 8.1, 0.5)
_FELT = 0.3  # the share of its value by which a start of the natural size changes an objective
_ALWAYS_EXACT = 256  # variables, which each get a gradient of their own
_SWEEPS, _SAMPLES = 3, (4, 96)  # the last sweep has as many samples as its work pays for, and the others the fewest
_NO_CURVATURE = 1e-7  # stands in for that of a linear objective


def inside(engine: Engine, scatter: np.ndarray, centre: Any = 0) -> np.ndarray:
    """Dense points around a centre, folded back at any bound that it lies on, and clipped to the bounds."""
    low, high = engine.feasible.low, engine.feasible.high
    centre = np.clip(centre, low, high)
    scatter = np.where(centre <= low, np.abs(scatter), np.where(centre >= high, -np.abs(scatter), scatter))
    return np.clip(centre + scatter, low, high)


def natural_size(engine: Engine, direction: np.ndarray) -> float:
    """The size at which a random point first changes an objective markedly; 1 if the origin has no value to go by."""
    sizes = np.append(0, _LADDER)[:, None]
    points = (inside(engine, sizes[part] * direction) for part in dense_batches(len(sizes), engine.n))
    f = np.vstack([engine.slopes(x).f for x in points])
    changed = (~(np.abs(f[1:] - f[0]) < _FELT * np.abs(f[0])) & np.isfinite(f[0]) & (f[0] != 0)).any(axis=1)
    return float(_LADDER[changed.argmax()]) if changed.argmax() else 1.0


def _filled(diagonals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each objective's usual curvature for all variables; and their own, with that in place of any 0."""
    typical = np.array([np.median(row[row > 0]) if row.any() else np.nan for row in diagonals])
    usual = np.nan_to_num(typical, nan=_NO_CURVATURE)[:, None] + 0 * diagonals
    return usual, np.where(diagonals > 0, diagonals, usual)


def curvatures(
    engine: Engine, x: np.ndarray, size: float, work: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Two sizes (m, n) for the Hessians' diagonals at a dense point: the same for all variables, and each one's own.

    They are exact if the `work` pays for that, and else the rows' norms after Ruiz's equilibration, sampled.
    """
    n, feasible, base = engine.n, engine.feasible, engine.slopes(x[None]).jacobian[0].astype(float)
    lengths, share, each = np.full(n, size), engine.eps ** (1 / 3), engine.dense_work()

    def changes(moves: np.ndarray) -> np.ndarray:
        moves = share * moves
        moves = np.where((x + moves < feasible.low) | (x + moves > feasible.high), -moves, moves)
        return np.nan_to_num(engine.slopes(x + moves).jacobian - base, posinf=0, neginf=0) / share

    if n <= max(_ALWAYS_EXACT, work / each):
        parts = [
            changes(size * (part[:, None] == np.arange(n)))[np.arange(len(part)), :, part]
            for part in dense_batches(n, n)
        ]
        return _filled(np.abs(np.vstack(parts).T) / size)
    for count in [_SAMPLES[0]] * (_SWEEPS - 1) + [within(work, each, *_SAMPLES)]:
        signs = (rng.choice([-1.0, 1.0], (len(part), n)) for part in dense_batches(count, n))
        usual, own = _filled(np.sqrt(sum((changes(lengths * v) ** 2).sum(axis=0) for v in signs) / count) / lengths)
        lengths = (own / usual).mean(axis=0) ** -0.5
        lengths *= size / np.median(lengths)
    return usual, own
