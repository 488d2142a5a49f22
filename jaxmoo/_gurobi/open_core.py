"""Closing the gap on θ_L: tighten the dual, fix what reduced costs decide, and give Gurobi the rest.

Everything here is divided by L. At a dual point (λ, ν), with u = x − Gᵀλ − ν, a feasible z has

    value(z) − lower = max_j (G_j − λᵀG)·(z − x) + Σ ½(z_i − u_i)² − (the least that sum can be),

and both terms are at least 0. So no choice that costs the second term more than the gap can be optimal, and no
variable is further than √(2·gap) from the value c that it would take alone.
"""

from typing import NamedTuple

import numpy as np

from .._sets import Feasible
from .session import Gurobi, Miqp
from .whole_set import Choice, choice

_SMALL_CORE = 12
_CORE_SIZES = (24, 48, 88)


class _Dual(NamedTuple):
    """A dual point. An option is one interval of one variable; a switch turns on one or more options."""

    weights: np.ndarray
    u: np.ndarray  # (n,)
    lower: float
    slope: np.ndarray  # a supergradient in (λ, ν)
    entry: np.ndarray  # (options,) c
    saving: np.ndarray  # (switches,)
    threshold: float  # the saving of the best unit left out
    on_cost: np.ndarray  # (switches,) the least that turning it on costs
    off_cost: np.ndarray  # (switches,) the least that leaving it off costs
    kept: float  # the savings of the best choice


class _Subproblem:
    def __init__(self, feasible: Feasible, x: np.ndarray, slopes: np.ndarray) -> None:
        self.feasible, self.x, self.slopes = feasible, x, slopes
        low, high, least = (np.asarray(part, float) for part in (feasible.low, feasible.high, feasible.least))
        self.units, free = len(feasible.members), len(feasible.free)
        owner = feasible.unit.copy()
        owner[feasible.free] = self.units + np.arange(free)
        split = np.flatnonzero((least > 0) & (low < 0) & (high > 0))
        self.variable = np.concatenate([np.arange(feasible.n), split])
        self.low = np.concatenate([np.where((least > 0) & (high > 0), least, low), low[split]])
        self.high = np.concatenate([np.where((least > 0) & (high <= 0) & (low < 0), -least, high), -least[split]])
        self.switch = np.concatenate([owner, self.units + free + np.arange(len(split))])
        self.owner = np.concatenate([np.arange(self.units + free), owner[split]])
        self.forced = np.bincount(owner, feasible.forced | ((feasible.unit == self.units) & (least == 0))) > 0
        self.dead = np.bincount(self.switch, (self.low != 0) | (self.high != 0)) == 0

    def dual(self, weights: np.ndarray, shift: float) -> _Dual:
        feasible, s, units = self.feasible, self.feasible.s, self.units
        u = self.x - weights @ self.slopes - shift
        entry = np.clip(u[self.variable], self.low, self.high)
        saving = np.bincount(self.switch, entry * (u[self.variable] - entry / 2))
        best = np.full(len(self.forced), -np.inf)
        np.maximum.at(best, self.owner, saving)
        keys = np.where(self.forced, np.inf, np.maximum(best, 0))
        order = np.argpartition(-np.append(keys[:units], 0), (s - 1, s))
        last, threshold = np.append(keys[:units], 0)[order[s - 1 : s + 1]]
        counted, inside = np.arange(len(keys)) < units, np.ones(len(keys), bool)
        inside[order[s:][order[s:] < units]] = False
        inside &= keys > 0
        on_cost = np.where(inside, best, np.where(counted, last, 0))[self.owner] - saving
        off_cost = np.where(inside, keys - counted * threshold, 0)[self.owner]
        on = inside[self.owner] & (saving == best[self.owner])
        on[len(keys) :] &= ~on[self.owner[len(keys) :]]
        z = np.bincount(self.variable, entry * on[self.switch])
        d, excess = z - self.x, 0.0 if feasible.total is None else z.sum() - feasible.total
        rates = self.slopes @ d
        lower = weights @ rates + d @ d / 2 + shift * excess
        on_cost = np.where(self.dead & ~self.forced[self.owner], np.inf, on_cost)
        return _Dual(
            weights, u, lower, np.append(rates, excess), entry, saving, threshold, on_cost, off_cost, saving[on].sum()
        )

    def doubt(self, dual: _Dual) -> np.ndarray:
        """For each switch, the gap at which it stops being fixed."""
        rivals = np.full(len(self.forced), np.inf)
        np.minimum.at(rivals, self.owner[dual.on_cost > 0], dual.on_cost[dual.on_cost > 0])
        return np.where(dual.on_cost > 0, dual.on_cost, np.minimum(dual.off_cost, rivals[self.owner]))

    def tighten(self, weights: np.ndarray, shift: float, upper: float) -> _Dual:
        """Raise the lower bound by the ellipsoid method, which is bisection in one dimension."""
        best, m = self.dual(weights, shift), len(weights)
        radii = [np.sqrt(m - 1)] * (m - 1)
        if self.feasible.total is not None:
            radii.append(2 * (np.abs(self.slopes).max() + np.abs(self.x).max()))
        size = len(radii)
        centre, shape = np.append(weights[1:], shift)[:size], np.diag(radii)
        for _ in range(min(40 * size * size, 1500)):
            if (self.doubt(best) <= upper - best.lower).sum() <= _SMALL_CORE:
                break
            weights = np.append(1 - centre[: m - 1].sum(), centre[: m - 1])
            slope = np.append(np.arange(m) == weights.argmin(), 0.0)
            if weights.min() >= 0:
                trial = self.dual(weights, centre[-1] if size == m else 0.0)
                best, slope = max(best, trial, key=lambda dual: dual.lower), trial.slope
            cut = shape.T @ np.append(slope[1:m] - slope[0], slope[m])[:size]
            if not cut.any():
                break
            cut /= np.linalg.norm(cut)
            centre = centre + shape @ cut / (size + 1)
            stretch = size / np.sqrt(size * size - 1) if size > 1 else 1.0
            shape = stretch * shape + (size / (size + 1) - stretch) * np.outer(shape @ cut, cut)
        return best

    def model(self, dual: _Dual, gap: float, open_: np.ndarray, on: np.ndarray) -> tuple[Miqp, float]:
        """The core, and a constant that makes its value (value − lower) / gap. Here z = c·b + radius·e."""
        feasible, radius, m = self.feasible, np.sqrt(2 * gap), len(dual.weights)
        rates = (self.slopes - dual.weights @ self.slopes) / gap
        if feasible.total is not None:
            rates = np.vstack([rates, np.full(feasible.n, 1 / radius)])
        constant = -rates @ self.x
        rates = rates[:, self.variable]
        low, high = (np.maximum((self.low - dual.entry) / radius, -1), np.minimum((self.high - dual.entry) / radius, 1))
        constant += rates @ (dual.entry * on[self.switch])
        # Fixed variables that are far from their bounds matter only through their Gram matrix.
        shrunk = on[self.switch] & (low == -1) & (high == 1)
        factor = np.transpose(np.linalg.qr(rates[:, shrunk].T, mode="r"))
        options, switches = (np.flatnonzero((on | open_)[self.switch] & ~shrunk & (low < high)), np.flatnonzero(open_))
        link = self.switch[:, None] == switches
        linked = link[options].any(axis=1)
        e, b, y = len(options), len(switches), factor.shape[1]
        counted = self.owner < self.units
        owners = np.unique(self.owner[switches])
        shares = self.owner[switches] == owners[:, None]
        must = self.forced[owners]
        tie = np.eye(e)[linked]

        def block(count: int, *parts: np.ndarray | float) -> np.ndarray:
            """Columns: e, b, the shrunk variables, the epigraph variable, and the units left unused."""
            return np.hstack([np.broadcast_to(part, (count, size)) for part, size in zip(parts, (e, b, y, 1, 1))])

        epigraph = np.where(np.arange(len(rates)) < m, -1.0, 0)[:, None]
        pieces = [
            (
                block(
                    len(rates), radius * rates[:, options], (rates * dual.entry) @ link, radius * factor, epigraph, 0
                ),
                -constant,
                np.arange(len(rates)) == m,
            ),
            (block(len(tie), tie, -(high[options, None] * link[options])[linked], 0, 0, 0), 0, False),
            (block(len(tie), -tie, (low[options, None] * link[options])[linked], 0, 0, 0), 0, False),
            (block(len(owners), 0, shares, 0, 0, 0), 1, must),
            (block(1, 0, counted[switches], 0, 0, 1), feasible.s - (on & counted).sum(), True),
        ]
        price = counted * dual.threshold
        pull = (dual.entry - dual.u[self.variable])[options] * radius / gap
        miqp = Miqp(
            np.diag(block(1, 2.0, 0, 2.0, 0, 0)[0]),
            block(1, pull, (price - dual.saving)[switches] / gap, 0, 1, dual.threshold / gap)[0],
            np.vstack([rows for rows, _, _ in pieces]),
            np.concatenate([np.broadcast_to(limit, len(rows)) for rows, limit, _ in pieces]).astype(float),
            np.concatenate([np.broadcast_to(equal, len(rows)) for rows, _, equal in pieces]),
            block(1, low[options], 0, -1, 0, 0)[0],
            block(1, high[options], 1, 1, np.inf, np.inf)[0],
            block(1, 0, 1, 0, 0, 0)[0] > 0,
        )
        return miqp, (dual.kept - dual.saving[on].sum() - dual.threshold * (feasible.s - (on & counted).sum())) / gap


def core_direction(
    gurobi: Gurobi,
    feasible: Feasible,
    x: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    shift: float,
    upper: float,
    noise: float,
    seconds: float,
    work: float,
) -> tuple[Choice | None, bool]:
    """A support that may beat the incumbent, whose value is `upper`, and whether the better one is optimal.

    Cores grow until one is wide enough for the gap that is left, so most calls solve a single small model.
    """
    problem = _Subproblem(feasible, x, slopes)
    dual = problem.tighten(weights / weights.sum(), shift, upper)
    doubt, found = problem.doubt(dual), None
    for size in (*_CORE_SIZES, len(doubt)):
        gap = upper - dual.lower
        if gap <= noise:
            return found, True
        covered = np.partition(doubt, size)[size] if size < len(doubt) else np.inf
        open_ = (doubt <= gap * (1 + 1e-9) + noise) & (doubt < covered)
        on = ~open_ & (dual.on_cost <= 0) & (dual.off_cost > 0)
        miqp, constant = problem.model(dual, gap + noise, open_, on)
        complete, slack = covered > gap + noise, 1e-4 + noise / gap
        for careful in (False, True):
            answer = gurobi.solve(miqp, seconds, work, careful)
            value = answer.value + constant
            # The optimum lies between the bounds; an answer outside them is Gurobi's numerical error.
            if sound := -slack <= value <= (1 + slack if complete else np.inf):
                break
        if sound and answer.v is not None and value < 1 + slack:
            on[open_] = answer.v[miqp.binary] > 0.5
            chosen = on[problem.switch]
            used, values = (np.bincount(problem.variable, part) for part in (chosen, chosen * dual.entry))
            found, upper = (choice(feasible, used > 0, values, True), min(upper, dual.lower + value * (gap + noise)))
        if upper - dual.lower + noise < covered:
            return found, bool(sound and answer.optimal)
    return found, False
