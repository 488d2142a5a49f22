"""Sizes and curvatures from a few dense gradients, for which no kernel of second derivatives is compiled."""

from typing import Any

import numpy as np

from .._engine import Engine

_LADDER = 10.0 ** np.arange(-8, 8.1, 0.5)
_FELT = 0.3  # the share of its value by which a start of the natural size changes an objective
_EXACT_UP_TO = 256  # variables, which each get a gradient of their own
_SWEEPS, _SAMPLES = 3, 6
_SAMPLING_ERROR = 2.0  # a sampled curvature within this factor of the usual one counts as equal to it
_ENTRIES = 1e6  # of dense points at a time


def inside(engine: Engine, scatter: np.ndarray, centre: Any = 0) -> np.ndarray:
    """Dense points around a centre, folded back at any bound that it lies on, and clipped to the bounds."""
    low, high = engine.feasible.low, engine.feasible.high
    centre = np.clip(centre, low, high)
    scatter = np.where(centre <= low, np.abs(scatter), np.where(centre >= high, -np.abs(scatter), scatter))
    return np.clip(centre + scatter, low, high)


def natural_size(engine: Engine, direction: np.ndarray) -> float:
    """The size at which a random point first changes an objective markedly; 1 if the origin has no value to go by."""
    ladders = np.array_split(np.append(0, _LADDER), min(len(_LADDER), 1 + len(_LADDER) * engine.n // _ENTRIES))
    f = np.vstack([engine.slopes(inside(engine, sizes[:, None] * direction)).f for sizes in ladders])
    changed = (~(np.abs(f[1:] - f[0]) < _FELT * np.abs(f[0])) & np.isfinite(f[0]) & (f[0] != 0)).any(axis=1)
    return float(_LADDER[changed.argmax()]) if changed.argmax() else 1.0


def _evened(diagonals: np.ndarray, error: float) -> np.ndarray:
    """Positive curvatures, each brought nearer to its objective's usual one by the factor `error`."""
    typical = np.array([np.median(row[row > 0]) if row.any() else np.nan for row in diagonals])
    usual = np.nan_to_num(typical, nan=np.finfo(np.float32).eps)[:, None]
    logs = np.log(np.where(diagonals > 0, diagonals, usual) / usual)
    return usual * np.exp(logs - np.clip(logs, -np.log(error), np.log(error)))


def curvatures(engine: Engine, x: np.ndarray, size: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Two sizes (m, n) for the Hessians' diagonals at a dense point: the same for all variables, and each one's own."""
    n, feasible, base = engine.n, engine.feasible, engine.slopes(x[None]).jacobian[0].astype(float)
    lengths, share = np.full(n, size), engine.eps ** (1 / 3)

    def changes(moves: np.ndarray) -> np.ndarray:
        moves = share * moves
        moves = np.where((x + moves < feasible.low) | (x + moves > feasible.high), -moves, moves)
        return np.nan_to_num(engine.slopes(x + moves).jacobian - base, posinf=0, neginf=0) / share

    if n <= _EXACT_UP_TO:
        diagonals = np.abs(np.einsum("imi->mi", changes(np.diag(lengths)))) / lengths
        return [_evened(diagonals, np.inf), _evened(diagonals, 1)]
    for _ in range(_SWEEPS):  # Ruiz's equilibration, with each row's norm sampled
        norms = np.sqrt((changes(lengths * rng.choice([-1.0, 1.0], (_SAMPLES, n))) ** 2).mean(axis=0)) / lengths
        diagonals = _evened(norms, _SAMPLING_ERROR)
        lengths = (diagonals / np.median(diagonals, axis=1, keepdims=True)).mean(axis=0) ** -0.5
        lengths *= size / np.median(lengths)
    return [_evened(diagonals, np.inf), diagonals]
