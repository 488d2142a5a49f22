"""Where the rays go. A ray is the line a + t·(1, …, 1) in objectives scaled to the front's extent."""

import numpy as np
from scipy.spatial import KDTree

from ._archive import thin


def flat(points: np.ndarray) -> np.ndarray:
    """Where the rays through the points cross the plane of zero sum."""
    return points - points.mean(axis=1, keepdims=True)


def nearest(among: np.ndarray, to: np.ndarray, count: int) -> np.ndarray:
    """(len(to), count) the closest rays, each given by any point on it."""
    return KDTree(flat(among)).query(flat(to), list(range(1, min(count, len(among)) + 1)))[1]


def neighbours(points: np.ndarray) -> np.ndarray:
    """The rays around each ray."""
    m = points.shape[1]
    return nearest(points, points, 1 + (2 if m == 2 else min(2 * m, 10)))[:, 1:]


def lay(front: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` evenly spaced anchors over a known front (k, m) that spans the unit box.

    With more than two objectives the front's outline is not known, so anchors are scattered around its points
    and spill a little over its edge.
    """
    m = front.shape[1]
    if m == 1 or count < 1:
        return np.zeros((0, m))
    if m == 2:
        share = np.linspace(0, 1, count + 2)[1:-1]
        return np.column_stack([share, 1 - share])
    known = flat(front[thin(front, len(front))])
    if len(known) < 2:
        return flat(rng.uniform(0, 1, (count, m)))
    near = nearest(known, known, 2 * m)
    source = np.resize(np.arange(len(known)), 4 * count)
    others = near[source[:, None], rng.integers(near.shape[1], size=(len(source), 2))]
    spokes = known[others] - known[source, None]
    scattered = known[source] + (rng.uniform(-0.35, 0.65, (len(source), 2, 1)) * spokes).sum(axis=1)
    scattered += (
        flat(rng.normal(size=scattered.shape))
        * np.linalg.norm(spokes, axis=2).mean(axis=1, keepdims=True)
        / 8
    )
    return scattered[thin(scattered, count)]
