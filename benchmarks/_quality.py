"""The quality of a front, in units in which the reference front spans [0, 1]."""

import moocore
import numpy as np

from jaxmoo import metrics

CORNER = 1.1


def union(*fronts: np.ndarray) -> np.ndarray:
    """The nondominated points of all the fronts."""
    points = np.vstack(fronts)
    return points[moocore.is_nondominated(points)]


def scaled(f: np.ndarray, reference: np.ndarray) -> np.ndarray:
    extent = np.ptp(reference, axis=0)
    return (f - reference.min(axis=0)) / np.where(extent > 0, extent, 1)


def hypervolume_share(f: np.ndarray, reference: np.ndarray) -> float:
    """The hypervolume of `f` over that of the reference, both below the same corner."""
    corner = np.full(reference.shape[1], CORNER)
    ours, whole = (metrics.hypervolume(scaled(points, reference), corner) for points in (f, reference))
    return ours / whole


def epsilon(f: np.ndarray, reference: np.ndarray) -> float:
    return metrics.epsilon(scaled(f, reference), scaled(reference, reference))


def lag(f: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """For each point, the most by which one reference point beats it in every objective."""
    ahead = scaled(f, reference)[:, None] - scaled(reference, reference)
    return np.maximum(ahead.min(axis=2).max(axis=1), 0)
