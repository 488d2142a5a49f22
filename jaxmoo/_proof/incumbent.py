"""The front under proof: its corners, and its mending with the better supports that the tree meets."""

import numpy as np

from .._engine import Cloud, Engine, cloud, merge, reach, rows, signatures
from .._local import newton, scaling, starting

_CLAIMED = 10.0  # ranges past an end, up to which points count where nothing bounds x
COVERED = 20.0  # by the tree, so that mending may widen the front without voiding its closed nodes
_ENDLESS = 1e100  # in the engine's units: past an end whose corner takes in every point
_RAYS_IN_A_GAP = 2.5  # across the front: so many to each gap that is asked for
_MOST_RAYS = 4000
_WORTH_TRACING = 0.2  # of that gap
_BLURS = 0.01, 1e-4  # the first and the last, at kinks
_MOST_REMEMBERED = 100_000  # supports that were tried


def ranges(f: np.ndarray) -> np.ndarray:
    """The unit of a gap, for each objective: its range, or its size if it has none."""
    span = np.ptp(f, axis=0).astype(float)
    return np.maximum(np.where(span > 0, span, np.abs(f[0])), np.finfo(float).tiny ** 0.5)


class Incumbent:
    """`bounded` (m,) says for which objective's end the proof covers all points, however bad in the other.

    A range below `least` counts as that much.
    """

    front: Cloud
    span: np.ndarray
    _closed: np.ndarray  # (m,) the most by which a point of a closed node may beat the front
    _closed_up_to: np.ndarray  # (m,) and the values past which that was not shown
    _units: np.ndarray  # (weights,) of each weighted sum
    _heights: np.ndarray  # (weights, corners)

    def __init__(
        self, engine: Engine, front: Cloud, weights: np.ndarray, bounded: np.ndarray, gap: float, least: float
    ) -> None:
        self._least = least
        self._engine, self._weights, self._bounded, self._gap = engine, weights, bounded, gap
        self._tried: set[tuple[int, int]] = set()
        self._traced: dict[int, np.ndarray] = {}
        self.version = -1
        self._adopt(front)
        self._first_span, self._closed = self.span, np.zeros(engine.m)
        self._closed_up_to = self._beyond(front, COVERED)

    def _adopt(self, front: Cloud) -> None:
        """A point beats the front by more than γ only if it is below one of the corners by that much."""
        front = rows(front, np.argsort(front.f[:, 0]))
        corners, span = front.f.astype(float), np.maximum(ranges(front.f), self._least)
        if self._engine.m == 2:
            far = self._beyond(front, COVERED)
            corners = np.column_stack([np.append(corners[:, 0], far[0]), np.append(far[1], corners[:, 1])])
        units = self._weights @ span
        heights = self._weights @ corners.T / units[:, None]
        # One call, so that Ctrl-C cannot leave the parts at odds.
        vars(self).update(front=front, span=span, _units=units, _heights=heights, version=self.version + 1)

    def slack(self, bounds: np.ndarray, weights: np.ndarray, corners: np.ndarray | None) -> np.ndarray:
        """(weights, corners): how far below each corner a point may lie, given the bounds for those weights."""
        heights = self._heights[weights] if corners is None else self._heights[weights[:, None], corners]
        return heights - (bounds / self._units[weights])[:, None]

    def close(self, gap: float) -> None:
        """Note that no point of some node beats the front by more than this share of its present ranges."""
        self._closed = np.maximum(self._closed, gap * self.span)
        self._closed_up_to = np.minimum(self._closed_up_to, self._beyond(self.front, COVERED))

    @property
    def reshaped(self) -> float:
        """The largest factor by which mending has changed a range. The weights were laid out for the first ones."""
        return float(np.exp(np.abs(np.log(self.span / self._first_span)).max()))

    @property
    def outgrown(self) -> bool:
        """Whether mending has widened the front so much that the closed nodes say too little of its ends."""
        open_ends = ~self._bounded[::-1] & (self._engine.m == 2)
        return bool((open_ends & (self._beyond(self.front, _CLAIMED) > self._closed_up_to)).any())

    def _beyond(self, front: Cloud, count: float) -> np.ndarray:
        span = np.maximum(ranges(front.f), self._least)
        return front.f.max(axis=0).astype(float) + np.where(self._bounded[::-1], _ENDLESS, count * span)

    def closed_shortfalls(self) -> np.ndarray:
        """For each corner, what the closed nodes leave. Mending may have shrunk a range, and so widened their gap."""
        return np.full(self._heights.shape[1], np.inf if self.outgrown else (self._closed / self.span).max())

    def offer(self, u: np.ndarray, weight: np.ndarray) -> None:
        """Round relaxed points (k, n) to supports, solve those at their weights, and trace any that beat the front."""
        engine, front = self._engine, self.front
        index, z = starting.project(engine, u)
        keys = signatures(index, np.where(engine.feasible.buy_in, np.sign(z), z != 0).astype(int)).tolist()
        fresh = [i for i, pair in enumerate(zip(keys, weight.tolist())) if pair not in self._tried]
        if len(self._tried) > _MOST_REMEMBERED:
            self._tried.clear()
        self._tried.update(zip(keys, weight.tolist()))
        if not fresh:
            return
        weights = self._weights[weight[fresh]] + engine.eps**0.5 / np.maximum(self.span, engine.eps)
        lanes = newton.weighted_sums(index[fresh], z[fresh], weights)
        found = cloud(
            newton.run(engine, lanes._replace(tol=lanes.tol + 1e-9, least_blur=lanes.least_blur * 0 + _BLURS[1]))
        )
        if len(found.f):
            lead = reach(front.f / self.span, found.f / self.span)[1]
            for i in np.argsort(-lead)[:2]:
                if lead[i] > _WORTH_TRACING * self._gap:
                    self.trace(rows(found, [i]))

    def trace(self, point: Cloud) -> bool:
        """Add the front of one point's support, unless that was done over this extent. Whether anything changed."""
        engine, m, ideal, span = self._engine, self._engine.m, self.front.f.min(axis=0), self.span
        key = int(
            signatures(
                point.index, np.where(engine.feasible.buy_in, np.sign(point.z), point.index < engine.n).astype(int)
            )[0]
        )
        points, anchors = cloud(point), newton.end_anchors(m)
        if key not in self._traced or not np.allclose(self._traced[key], span, rtol=self._gap, atol=0):
            self._traced[key] = span
            if m == 2:
                share = np.linspace(0, 1, int(min(_RAYS_IN_A_GAP / self._gap, _MOST_RAYS)) + 2)
                anchors = np.vstack([anchors, np.column_stack([share, 1 - share])])
            start = rows(point, np.zeros(len(anchors), int))
            weights = np.vstack([np.eye(m), np.full((len(anchors) - m, m), 1 / m)])
            lanes = newton.begin(
                start.index,
                start.z,
                scaling.blend(np.maximum(span, engine.eps), engine.eps),
                anchors,
                weights,
                1e-9,
                blurs=_BLURS,
            )
            points = merge(points, newton.run(engine, lanes, ideal))
        if not len(points.f):
            return False
        points = rows(points, reach(self.front.f / span, points.f / span)[1] > _WORTH_TRACING * self._gap / 4)
        if len(points.f):
            self._adopt(merge(self.front, points))
        return bool(len(points.f))
