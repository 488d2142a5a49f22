"""What is known of a problem's curvature, and the refusal of one that is not known to be convex."""

from typing import Any, NamedTuple

import numpy as np

from .._engine import Engine, Probe, expansion
from .._local import expansion_chunk

_FLAT = 1e3  # epsilons, at a unit diagonal: where nothing bounds x, a negative eigenvalue within this is rounding
_FIRM = 1e-8  # the least eigenvalue, at a unit diagonal, of a block that is safe to eliminate
_NUDGE = 0.6  # the power of epsilon by which a tangent's point moves: far above rounding, and far below any gap
_BLUR = 0.2


class Curvature(NamedTuple):
    """For each output: the objectives, then the constraints' rows."""

    quadratic: np.ndarray  # whether its Hessian is constant
    sense: np.ndarray  # 1 if it is convex and -1 if it is concave; 0 for a linear one
    bends: np.ndarray  # (outputs, n) an e ≥ 0 such that sense·output + ½ Σ e x² is convex
    hessians: np.ndarray  # (m, n, n) below those of the quadratic objectives with that sum added; 0 for the others


class Domain(NamedTuple):
    """Where tangents are taken: strictly inside the box, and off the kinks.

    At a kink JAX's derivative need not be a subgradient: that of relu(x) − relu(−x) at 0 is 0. But kinks fill no
    volume, so a small move that differs in each variable leaves them.
    """

    low: Any  # (n,)
    high: Any
    nudges: Any

    @classmethod
    def within(cls, low: np.ndarray, high: np.ndarray, eps: float) -> "Domain":
        rng = np.random.default_rng(0)
        shares = rng.uniform(0.1, 0.4, len(low))
        below, above = (shares * np.minimum(eps**_NUDGE * (1 + np.abs(side)), high - low) for side in (low, high))
        inner = low + np.where(np.isfinite(low), below, 0), high - np.where(np.isfinite(high), above, 0)
        return cls(*inner, eps**_NUDGE * shares * rng.choice([-1, 1], len(low)))

    def near(self, x: Any) -> Any:
        return (x + self.nudges * (1 + abs(x))).clip(self.low, self.high)


def _expansions(engine: Engine, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ones = np.ones(len(x))
    _, jacobian, hessian = engine.map(
        expansion, (), Probe(x, weights, ones, _BLUR * ones), expansion_chunk(engine, engine.n)
    )
    return jacobian.astype(float), hessian.astype(float)


def expanded(engine: Engine, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Jacobians of all outputs, and Hessians of weighted sums of them, at points (k, n), with 0 where not finite.

    They may guide a step, and prove nothing.
    """
    jacobian, hessian = (np.nan_to_num(part, posinf=0, neginf=0) for part in _expansions(engine, x, weights))
    return jacobian, (hessian + hessian.mT) / 2


def _constant_hessian(engine: Engine, weights: np.ndarray, points: np.ndarray, name: str) -> np.ndarray:
    """Of one quadratic output. A weight of 0 hides another only where that one's derivatives are finite."""
    for x in points:
        if np.isfinite(hessian := _expansions(engine, x[None], weights[None])[1][0]).all():
            return hessian
    raise ValueError(
        f"certify cannot check that {name} is convex: the problem's second derivatives are not finite near the front. "
        "Give bounds that keep x inside the domain of every objective and constraint."
    )


def _lifted(hessian: np.ndarray, boxed: np.ndarray, trusted: bool, eps: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """A quadratic's bends, a matrix below its Hessian with those added, and whether it bends by more than rounding."""
    own = hessian.diagonal()
    coupled = ((hessian != 0) | (hessian.T != 0)).sum(axis=1) > (own != 0)
    bends, doubts = np.where(coupled, 0, np.maximum(-own, 0)), np.zeros(len(own))
    bent = bool(bends.any())
    if coupled.any():
        squares, held = np.where(own != 0, np.abs(own), 1)[coupled], boxed[coupled]
        raw = hessian[np.ix_(coupled, coupled)] / np.sqrt(squares) / np.sqrt(squares)[:, None]
        values = np.linalg.eigvalsh(balanced := (raw + raw.T) / 2)
        # Entries that should be equal show how many digits the function loses on the way to its Hessian.
        noise = 2 * eps * (len(raw) ** 0.5 + np.abs(values).max()) + np.abs(raw - balanced).sum(axis=1).max()
        bent |= bool(values[0] < -max(noise, 0 if held.all() else _FLAT * eps))
        balanced -= noise * (not trusted) * np.eye(len(raw))
        least, lifted = values[0] - noise * (not trusted), np.ones(len(raw), bool)
        if least < 0 and held.any() and not held.all():  # a bend costs least in the variables that have bounds
            loose, across = balanced[np.ix_(~held, ~held)], balanced[np.ix_(~held, held)]
            if np.linalg.eigvalsh(loose)[0] > _FIRM:
                rest = balanced[np.ix_(held, held)] - across.T @ np.linalg.solve(loose, across)
                least, lifted = np.linalg.eigvalsh(rest)[0], held
        bends[coupled], doubts[coupled] = max(-least, 0) * lifted * squares, noise * squares
    return bends, (hessian + hessian.T) / 2 + np.diag(bends - doubts), bent


def checked(
    engine: Engine, names: list[str], trusted: np.ndarray, box: np.ndarray, points: np.ndarray, allowed: np.ndarray
) -> Curvature:
    """Raise ValueError, with its name, for an output that is neither trusted nor seen to be convex.

    A quadratic that bends the wrong way passes if that costs at most `allowed` (outputs,) over the box (2, n), and the
    bounds then pay for it. Its Hessian is taken at the first of the points (k, n) where that is finite.
    """
    degrees = (engine.program.joint or engine.program).output_degrees()
    sense, reach = np.ones(len(degrees)), np.abs(box).max(axis=0)
    if engine.limits is not None:  # a row with only a floor must be concave
        sense[engine.m :] = np.where(np.isfinite(engine.limits.high), 1, -1)
    sense[degrees <= 1] = 0
    bends, hessians = np.zeros((len(sense), engine.n)), np.zeros((engine.m, engine.n, engine.n))
    for j in np.flatnonzero(sense).tolist():
        if degrees[j] == 2:
            hessian = _constant_hessian(engine, sense * (np.arange(len(sense)) == j), points, names[j])
            bends[j], hessians[j : j + 1], bent = _lifted(hessian, np.isfinite(reach), trusted[j], engine.eps)
            with np.errstate(over="ignore"):
                cost = np.sort(bends[j] * np.where(bends[j] > 0, reach, 0) ** 2)[-engine.width :].sum() / 2
            if bent and cost > allowed[j]:
                raise ValueError(
                    f"certify needs a convex problem, and {names[j]} is a quadratic that is not convex. If its matrix "
                    "is indefinite only by rounding, add a small ridge to it or tighten bounds."
                )
        if not trusted[j] and (degrees[j] > 2 or j >= engine.m):
            raise ValueError(f"certify does not know {names[j]} to be convex. If it is, pass convex=True.")
    return Curvature(degrees <= 2, sense, bends, hessians)


def tangents_at(engine: Engine, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All outputs (k, outputs) and their Jacobians (k, outputs, n) at points (k, n)."""
    f, jacobian = engine.slopes(x)
    return f.astype(float), jacobian.astype(float)


def refuse_tangent(name: str) -> None:
    raise ValueError(
        f"{name} is not convex, though convex=True says so: a tangent was found above it. Nothing is proved."
    )


def try_tangents(engine: Engine, curvature: Curvature, names: list[str], x: np.ndarray) -> None:
    """Set the tangents at some points (k, n) against the values at the others."""
    if curvature.quadratic.all():
        return
    (f, jacobian), steps = tangents_at(engine, x), x[None] - x[:, None]
    above = curvature.sense * (f[:, None] + steps @ jacobian.mT - f)
    noise = engine.eps**0.5 * (1 + np.abs(f[:, None]) + np.abs(steps) @ np.abs(jacobian.mT) + np.abs(f))
    for j in np.flatnonzero((above > noise).any(axis=(0, 1))):
        refuse_tangent(names[j])
