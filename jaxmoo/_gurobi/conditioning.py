"""One quadratic, ½ xᵀqx + g·x, in units that do not depend on those of its variables or of its value."""

from typing import NamedTuple

import numpy as np

from .._sets import Feasible

_SINGULAR = 1e-10
"""An eigenvalue below this share of the largest, at unit diagonal, leaves too few digits for an inverse."""

_MARGIN = 1.001
"""Widens the box by more than the error of an inverse that is nearly singular."""

_FARTHEST = 100.0
"""Most units between the centre and 0 for a variable that may be dropped, so that its big-M row stays accurate."""


class Frame(NamedTuple):
    """With x = origin + unit·e, the sum less its value at the origin is scale·(slope·e + ½ eᵀ curvature e)."""

    origin: np.ndarray
    unit: np.ndarray
    box: tuple[np.ndarray, np.ndarray]  # holds every feasible x that is no worse than the origin
    curvature: np.ndarray
    slope: np.ndarray
    scale: float
    noise: float  # the rounding error of a value, over scale

    def value(self, x: np.ndarray) -> float:
        e = (x - self.origin) / self.unit
        return float(self.slope @ e + e @ self.curvature @ e / 2)


class Quadratic:
    """A weighted sum on a feasible set. `eps` is the precision of its coefficients."""

    def __init__(self, feasible: Feasible, q: np.ndarray, g: np.ndarray, eps: float) -> None:
        self.feasible, self.q, self.g, self.eps = feasible, q, g, eps
        self.diagonal = np.diag(q)
        self.length = np.where(self.diagonal != 0, np.abs(self.diagonal), 1) ** -0.5
        self.balanced = q * self.length * self.length[:, None]
        self.singular = max(_SINGULAR, 4 * eps)
        eigenvalues = np.linalg.eigvalsh(self.balanced)
        tiny = self.singular * np.abs(eigenvalues).max()
        self.convex = bool(eigenvalues[0] >= -tiny and not q[self.diagonal == 0].any())
        self.definite = bool(eigenvalues[0] > tiny)

    def minimiser(self) -> np.ndarray:
        """A stationary point without the constraints."""
        return -self.length * np.linalg.lstsq(self.balanced, self.g * self.length, rcond=self.singular)[0]

    def typical(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """Lengths (n,) and a value that make x, and the sum's terms there, about 1."""
        size = self._size(x) or 1.0
        with np.errstate(divide="ignore"):
            lengths = np.where(self.diagonal != 0, self.length * np.sqrt(size), size / np.abs(self.g))
        lengths = np.minimum(lengths, np.maximum(self.feasible.high, -self.feasible.low))
        lengths = np.where(np.isfinite(lengths) & (lengths > 0), lengths, 1.0)
        if self.feasible.total is not None:  # variables that are summed share a unit
            lengths[:] = np.abs(x).max() or np.median(lengths)
        return lengths, size

    def _size(self, x: np.ndarray) -> float:
        return float(np.abs(self.g) @ np.abs(x) + np.abs(x) @ np.abs(self.q) @ np.abs(x))

    def settled(self, x: np.ndarray) -> np.ndarray:
        """The minimiser over the entries of x that are off their bounds, if that is feasible and the sum convex.

        Newton's method keeps a total only in a unit that all variables share, where it loses the flat ones.
        """
        piece = self.feasible.around(x)
        loose = np.flatnonzero((x != 0) & (piece.low < x) & (x < piece.high))
        if not self.convex or not len(loose):
            return x
        new, basis = x.copy(), np.eye(len(x))[:, loose]
        if self.feasible.total is not None:  # the flattest variable makes up the total
            flattest = self.diagonal[loose].argmin()
            new[loose[flattest]] += self.feasible.total - x.sum()
            basis = np.delete(basis - basis[:, [flattest]], flattest, axis=1)
        sizes = self.diagonal @ np.abs(basis)
        basis = basis[:, sizes > 0] / np.sqrt(sizes[sizes > 0])
        if basis.size:
            new -= basis @ np.linalg.lstsq(basis.T @ self.q @ basis, (self.q @ new + self.g) @ basis, self.singular)[0]
        return new if ((piece.low <= new) & (new <= piece.high)).all() else x

    def _box(self, known: np.ndarray, slope: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, cut to the ellipsoid of points no worse than the known one, and to what a total leaves."""
        feasible, length = self.feasible, self.length
        low, high = feasible.low.astype(float), feasible.high.astype(float)
        if self.definite:
            inverse = np.linalg.inv(self.balanced)
            pull, spread = slope * length, np.diag(inverse)
            if feasible.total is not None:  # only the ellipsoid's slice in the plane of the total counts
                normal = inverse @ length
                pull = pull - length * (normal @ pull) / (normal @ length)
                spread = np.maximum(spread - normal**2 / (normal @ length), 0) + self.eps**0.5 * spread
            step = -inverse @ pull
            radius = _MARGIN * np.sqrt((max(-pull @ step, 0) + noise) * spread)
            low, high = (
                np.maximum(low, known + length * (step - radius)),
                np.minimum(high, known + length * (step + radius)),
            )
        if feasible.total is not None:
            others, total = ~np.eye(len(low), dtype=bool), float(feasible.total)
            below, above = (np.where(others, side, 0) for side in (low, high))
            slack = self.eps**0.75 * (abs(total) + np.abs(known).sum())
            low = np.maximum(low, total - slack - (above + self.eps**0.75 * np.abs(above)).sum(axis=1))
            high = np.minimum(high, total + slack - (below - self.eps**0.75 * np.abs(below)).sum(axis=1))
        low, high, least = np.minimum(low, known), np.maximum(high, known), feasible.least
        # An end that lies between 0 and min_size moves inwards, to the nearest value that can be taken.
        return (
            np.where(np.abs(low) < least, np.where(low > 0, least, 0), low),
            np.where(np.abs(high) < least, np.where(high < 0, -least, 0), high),
        )

    def _gains(self, slope: np.ndarray, down: np.ndarray, up: np.ndarray) -> np.ndarray:
        """What each variable gains alone by a step between `down` and `up`, without any concave term."""
        curvature = np.maximum(self.diagonal, 0)
        with np.errstate(all="ignore"):
            step = np.clip(np.where(slope == 0, 0, -slope / curvature), down, up)
            return np.where(np.isinf(step), np.inf, -step * (slope + curvature * step / 2))

    def frame(self, known: np.ndarray) -> Frame:
        """Units about a feasible point, in which what is left to gain is about 1, however large the sum is."""
        slope, size = self.q @ known + self.g, self._size(known)
        low, high = self._box(known, slope, self.eps**0.75 * size)
        down, up, width = low - known, high - known, high - low
        if self.feasible.total is not None:  # a constant in the slopes changes nothing on the total's plane
            slope = slope - slope[self._gains(slope - slope[:, None], down, up).sum(axis=1).argmin()]
        gains, droppable = self._gains(slope, down, up), (low <= 0) & (high >= 0)
        scales = [
            gains[np.isfinite(gains)].max(initial=0),
            (np.abs(self.diagonal) * known**2)[droppable].max(initial=0) / _FARTHEST**2,
            self.eps**0.75 * size,
        ]
        if not self.convex:  # only the bounds limit what a concave direction gains
            concave = np.abs(self.q) * np.outer(width, width)
            scales.append(concave[self.diagonal <= 0].max(initial=0))
        scale = float(max(scales)) or 1.0
        with np.errstate(divide="ignore"):
            unit = np.minimum(np.sqrt(scale / np.abs(self.diagonal)), np.where(width > 0, width, np.inf))
            unit = np.where(np.isfinite(unit), unit, scale / np.abs(slope))
        unit = np.where(np.isfinite(unit), unit, np.abs(known).max() or 1.0)
        moving = unit * (width > 0)
        curvature = self.q * moving * moving[:, None] / scale
        return Frame(known, unit, (low, high), curvature, slope * moving / scale, scale, 16 * self.eps * size / scale)
