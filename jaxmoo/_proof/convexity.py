"""What is known of a problem's curvature, and the refusal of one that is not known to be convex."""

from typing import NamedTuple

import numpy as np

from .._engine import At, Engine, Model, Probe, expansion
from .._local import expansion_chunk

_FLAT = 1e3  # epsilons, at a unit diagonal: a negative eigenvalue within this is rounding
_BLUR = 0.2


class Curvature(NamedTuple):
    """For each output: the objectives, then the constraints' rows."""

    quadratic: np.ndarray  # whether its Hessian is constant
    sense: np.ndarray  # 1 if it is convex and -1 if it is concave; 0 for a linear one


def expanded(engine: Engine, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Jacobians of all outputs, and Hessians of weighted sums of them, at points (k, n)."""
    ones = np.ones(len(x))
    _, jacobian, hessian = engine.map(
        expansion, (), Probe(x, weights, ones, _BLUR * ones), expansion_chunk(engine, engine.n)
    )
    hessian = np.nan_to_num(hessian[:, : engine.n, : engine.n].astype(float), posinf=0, neginf=0)
    return np.nan_to_num(jacobian.astype(float), posinf=0, neginf=0), (hessian + hessian.mT) / 2


def _is_convex(hessian: np.ndarray, eps: float) -> bool:
    length = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
    flat_rows_are_empty = not hessian[hessian.diagonal() <= 0].any()
    return flat_rows_are_empty and bool(np.linalg.eigvalsh(hessian / length / length[:, None])[0] >= -_FLAT * eps)


def checked(engine: Engine, names: list[str], trusted: np.ndarray) -> Curvature:
    """Raise ValueError, with its name, for an output that is neither trusted nor seen to be convex."""
    degrees = (engine.program.joint or engine.program).output_degrees()
    sense = np.ones(len(degrees))
    if engine.limits is not None:  # a row with only a floor must be concave
        sense[engine.m :] = np.where(np.isfinite(engine.limits.high), 1, -1)
    sense[degrees <= 1] = 0
    for j in np.flatnonzero(sense).tolist():
        if degrees[j] == 2:
            hessian = expanded(engine, np.zeros((1, engine.n)), np.eye(len(sense))[j, None])[1][0]
            if not _is_convex(sense[j] * hessian, engine.eps):
                raise ValueError(f"certify needs a convex problem, and {names[j]} is a quadratic that is not convex.")
        if not trusted[j] and (degrees[j] > 2 or j >= engine.m):
            raise ValueError(f"certify does not know {names[j]} to be convex. If it is, pass convex=True.")
    return Curvature(degrees <= 2, sense)


def tangents(model: Model, _: tuple[()], lane: At) -> tuple[object, object]:
    """Kernel: all outputs and their Jacobian, with no blur."""
    return model.joint().whole().jacobian(lane.x)


def tangents_at(engine: Engine, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All outputs (k, outputs) and their Jacobians (k, outputs, n) at points (k, n)."""
    f, jacobian = engine.map(tangents, (), At(x.astype(engine.dtype)), engine.dense_chunk(8))
    return f.astype(float), jacobian[..., : engine.n].astype(float)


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
    noise = engine.eps**0.5 * (np.abs(f[:, None]) + np.abs(steps) @ np.abs(jacobian.mT) + np.abs(f))
    for j in np.flatnonzero((above > noise).any(axis=(0, 1))):
        refuse_tangent(names[j])
