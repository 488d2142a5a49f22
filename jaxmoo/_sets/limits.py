"""The user's own constraints, low ≤ c(x) ≤ high: one row for each entry of c."""

from typing import Any, NamedTuple

import numpy as np

_REMOTE = 1e3  # times a row's coefficients: a limit so far from its other one, at 0, says nothing of the row's size


def tolerance(dtype: Any) -> float:
    """The share of a row's terms by which a point may miss it."""
    return max(1e-10, 32 * float(np.finfo(dtype).eps))


class Walls(NamedTuple):
    """The limits (k,), in units of `size`."""

    low: Any
    high: Any
    curved: Any  # 1 for a nonlinear row, else 0
    size: Any
    distances: Any  # (d, k) a 1 at each row that is Σ|x − c|
    centres: Any  # (d, n) their c, in the user's units

    def missed(self, c: np.ndarray) -> np.ndarray:
        """How far each value is above its limits, or below them if negative."""
        return c - np.minimum(np.maximum(c, self.low), self.high)


class Limits(NamedTuple):
    """On the host, in the user's units. The linear rows come first."""

    low: np.ndarray
    high: np.ndarray
    matrix: np.ndarray  # (linear rows, n)
    names: tuple[str, ...]  # each row's argument
    start: np.ndarray | None = None  # a dense point that keeps at least the linear rows, to a solver's tolerance

    @property
    def linear(self) -> bool:
        return len(self.matrix) == len(self.low)

    def _sizes(self) -> np.ndarray:
        """Of each row: its nearer limit, or where that is 0 its largest coefficient, or 1."""
        sides = np.abs([self.low, self.high])
        nearer, largest = np.where(sides > 0, sides, np.inf).min(axis=0), np.abs(self.matrix).max(axis=1, initial=0)
        largest = np.append(np.where(largest > 0, largest, 1), np.ones(len(self.low) - len(largest)))
        return np.where(nearer < np.where(sides.all(axis=0), np.inf, _REMOTE * largest), nearer, largest)

    def walls(self, dtype: np.dtype, centres: dict[int, np.ndarray]) -> Walls:
        """`centres` has the c of each row that is Σ|x − c|."""
        most = np.finfo(dtype).maxexp * 3 // 4  # a limit that the dtype cannot hold is then infinite
        size = 2.0 ** np.round(np.log2(self._sizes())).clip(-most, most)
        curved = np.arange(len(size)) >= len(self.matrix)
        distances = np.array([*centres], int)[:, None] == np.arange(len(size))
        stacked = np.reshape([*centres.values()], (-1, self.matrix.shape[1]))
        with np.errstate(over="ignore"):
            parts = self.low / size, self.high / size, curved, size, distances, stacked
            return Walls(*(part.astype(dtype) for part in parts))

    def broken(self, x: np.ndarray, c: np.ndarray) -> np.ndarray:
        """A mask (points, rows), from dense points and their rows' values."""
        terms = np.hstack(
            [np.abs(x) @ np.abs(self.matrix.T), np.maximum(np.abs(c), self._sizes())[:, len(self.matrix) :]]
        )
        return ~(np.abs(c - np.clip(c, self.low, self.high)) <= 10 * tolerance(c.dtype) * terms)
