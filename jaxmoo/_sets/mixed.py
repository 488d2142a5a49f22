"""Linear rows, bounds, min_size and s as one mixed-integer program, for SciPy's solver, which needs no licence.

That solver's tolerances are absolute: it ignores small coefficients, and takes large numbers for infinite. So it is
given only numbers near 1. A search narrows the set to get there, and a refutation widens it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .feasible import Feasible

_SMALL = 1e-6  # of a row's largest term: the solver's tolerance for an integer, and ten times that for a row
_SEARCHED = 1e3  # units of a variable; a wider bound, times that tolerance, would let a variable that is out matter
_TRUSTED = 1e5  # units, past which a refutation takes a bound or a limit to be missing
_ROUNDING = 1e-12  # of the terms of a sum
_PASSES = 4  # over the rows, each of which hands bounds or units on to the next variables
_FEW = 30  # variables, up to which the solver's presolve saves no time, and loses points that are barely feasible
_INFEASIBLE = 2  # SciPy's status


class System(NamedTuple):
    """matrix @ y ≤ limits within bounds, where y starts with the variables of `feasible`."""

    matrix: Any  # a COO array with no stored zeros
    limits: np.ndarray
    low: np.ndarray
    high: np.ndarray
    feasible: Feasible  # only its units are read
    least: np.ndarray  # (n,)
    s: float

    @property
    def discrete(self) -> bool:
        return bool(self.s < len(self.feasible.members) or self.least.any())

    def row_sums(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.matrix.row, terms, len(self.limits))

    def row_peaks(self, units: np.ndarray) -> np.ndarray:
        """Each row's largest term, with variables of these sizes."""
        peaks = np.zeros(len(self.limits))
        np.maximum.at(peaks, self.matrix.row, np.abs(self.matrix.data) * units[self.matrix.col])
        return peaks

    def least_terms(self) -> np.ndarray:
        """For each coefficient, the least that it adds to its row within the bounds."""
        return self.matrix.data * np.where(self.matrix.data > 0, self.low[self.matrix.col], self.high[self.matrix.col])

    def keeps(self, y: np.ndarray) -> bool:
        """Whether the rows hold, to the solver's tolerance of their own terms."""
        return bool((self.matrix @ y - self.limits <= _SMALL * (abs(self.matrix) @ np.abs(y))).all())


def _tightened(system: System) -> System:
    """With the bounds that the rows imply."""
    (row, column), data = system.matrix.coords, system.matrix.data
    for _ in range(_PASSES):
        terms = system.least_terms()
        endless = ~np.isfinite(terms)
        terms[endless] = 0
        slack = _ROUNDING * (np.abs(system.limits) + system.row_sums(np.abs(terms)))
        walls = ((system.limits - system.row_sums(terms) + slack)[row] + terms) / data
        known = (system.row_sums(endless)[row] == endless) & np.isfinite(walls)
        low, high = system.low.copy(), system.high.copy()
        np.maximum.at(low, column[known & (data < 0)], walls[known & (data < 0)])
        np.minimum.at(high, column[known & (data > 0)], walls[known & (data > 0)])
        system = system._replace(low=low, high=high)
    return system


def _units(system: System, choose: np.ufunc) -> np.ndarray:
    """The size at which each variable matters to the rows that 0 does not keep. `choose` is among its rows."""
    (row, column), reach = system.matrix.coords, np.maximum(system.high, -system.low)
    least = np.pad(system.least, (0, len(reach) - len(system.least)))
    forced = np.abs(np.clip(0, system.low, system.high))
    units = np.zeros(len(reach))
    for _ in range(_PASSES):
        demands = np.maximum(-system.limits, system.row_peaks(np.maximum(units, forced)))[row]
        sizes = np.full(len(reach), np.nan)
        choose.at(sizes, column, np.where(demands > 0, demands / np.abs(system.matrix.data), np.nan))
        sizes = np.minimum(np.maximum(sizes, np.maximum(least, forced)), reach)
        units = np.where((units == 0) & np.isfinite(sizes), sizes, units)
    return np.where(units > 0, units, np.maximum(np.minimum(reach, 1), np.maximum(least, forced)) + (reach == 0))


def _solved(system: System, units: np.ndarray, refuting: bool, nodes: int | None) -> Any:
    """SciPy's result. Its columns are y / units, whether x is positive, whether negative, and the used units.

    Where the bounds fix every sign and nothing is integer, it is the least point.
    """
    from scipy import optimize, sparse

    (row, column), feasible, n = system.matrix.coords, system.feasible, system.feasible.n
    movable = units * ((system.low != 0) | (system.high != 0))
    peaks = system.row_peaks(movable)
    peaks = np.where(peaks > 0, peaks, np.where(system.limits < 0, -system.limits, 1))
    data, limits = system.matrix.data * movable[column] / peaks[row], system.limits / peaks
    low, high, least = system.low / units, system.high / units, system.least / units[:n]
    if refuting:
        small = np.abs(data) < _SMALL
        limits = limits + _SMALL - system.row_sums(np.where(small, system.least_terms(), 0)) / peaks
        data, limits = np.where(small, 0, data), np.where(limits <= _TRUSTED, limits, np.inf)
        low = np.where(low < -_TRUSTED, -np.inf, low - _SMALL * (low != 0))
        high = np.where(high > _TRUSTED, np.inf, high + _SMALL * (high != 0))
        least = np.where(least > 2 * _SMALL, least - _SMALL, 0)
    else:
        low, high = np.maximum(low, -_SEARCHED), np.minimum(high, _SEARCHED)
    limits, count = np.maximum(limits, -_TRUSTED), len(feasible.members)
    x, diagonal = sparse.eye_array(n, len(low)), sparse.diags_array
    up, down = (np.nan_to_num(np.maximum(side[:n], 0), posinf=0) for side in (high, -low))
    # A row that 0 breaks needs a variable of a helpful sign. That holds however wide the bounds are.
    needs = system.matrix.tocsr()[(system.limits < 0) & (system.row_sums(column >= n) == 0)]
    blocks = [
        [sparse.coo_array((data, (row, column)), system.matrix.shape), None, None, None],
        [x, diagonal(-up), diagonal(least), None],
        [-x, diagonal(least), diagonal(-down), None],
        [None, *[sparse.eye_array(n)] * 2, -sparse.coo_array((np.ones(n), (range(n), feasible.unit)), (n, count + 1))],
        [None, None, None, sparse.coo_array(np.append(np.ones(count), 0)[None])],
        [None, -(needs[:, :n] < 0).astype(float), -(needs[:, :n] > 0).astype(float), None],
    ]
    linked = np.where(np.isinf([high[:n], low[:n]]).ravel(), np.inf, 0)
    signs = 1.0 * (low >= 0) - (high <= 0)
    return optimize.milp(
        np.append(signs * (not (refuting or system.discrete)), np.zeros(2 * n + count + 1)),
        constraints=optimize.LinearConstraint(
            sparse.block_array(blocks),
            -np.inf,
            np.concatenate([limits, linked, np.zeros(n), [system.s], -np.ones(needs.shape[0])]),
        ),
        integrality=np.append(np.zeros(len(low)), np.full(2 * n + count + 1, system.discrete)),
        bounds=optimize.Bounds(
            np.concatenate([low, system.low[:n] > 0, system.high[:n] < 0, np.zeros(count + 1)]),
            np.concatenate([high, system.high[:n] > 0, system.low[:n] < 0, np.ones(count + 1)]),
        ),
        options={"node_limit": nodes, "presolve": n > _FEW},
    )


def _results(system: System, refuting: bool, nodes: int | None) -> Iterator[tuple[Any, np.ndarray]]:
    """A small coefficient may be noise, or the only way to keep a row. So small units are tried, and then large."""
    with np.errstate(all="ignore"):
        small, large = (_units(system, choose) for choose in (np.fmin, np.fmax))
    for units in [small] if (large <= 10 * small).all() else [small, np.sqrt(small) * np.sqrt(large), large]:
        with np.errstate(all="ignore"):
            result = _solved(system, units, refuting, nodes)
        yield result, units


def _drawn_in(system: System, y: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The least point with y's signs, if one is found. The solver's first may be as far out as the search goes."""
    least = np.pad(system.least, (0, len(y) - len(system.least)))
    low = np.where(y < 0, system.low, np.maximum(system.low, least * (y > 0)))
    high = np.where(y > 0, system.high, np.minimum(system.high, -least * (y < 0)))
    with np.errstate(all="ignore"):
        x = _solved(system._replace(low=low, high=high, least=0 * system.least, s=np.inf), units, False, None).x
    return y if x is None or not system.keeps(nearer := np.clip(x[: len(y)] * units, low, high)) else nearer


def candidates(system: System, nodes: int | None = None) -> Iterator[np.ndarray]:
    """Points y that the solver takes to be in the set, each from a tree of at most so many nodes."""
    with np.errstate(all="ignore"):
        tight = _tightened(system)
    for result, units in _results(tight, False, nodes) if (tight.low <= tight.high).all() else ():
        if result.x is not None:
            n, y = system.feasible.n, result.x[: len(units)] * units
            if system.discrete:
                y[:n] *= result.x[len(y) :][: 2 * n].reshape(2, n).sum(axis=0) > 0.5
            yield _drawn_in(system, np.clip(y, system.low, system.high), units)


def refuted(system: System, eps: float = 0, nodes: int | None = None) -> bool:
    """Whether the set is proved empty, even if each of its numbers is off by the share `eps`."""
    with np.errstate(all="ignore"):
        low, limits, high = (
            np.where(np.isfinite(part), part + side * eps * np.abs(part), part)
            for part, side in ((system.low, -1), (system.limits, 1), (system.high, 1))
        )
        system = _tightened(system._replace(low=low, high=high, limits=limits, least=system.least * (1 - eps)))
    return bool((system.low > system.high).any()) or any(
        result.status == _INFEASIBLE and "infeasible" in result.message for result, _ in _results(system, True, nodes)
    )
