"""From the entries of a level to Newton lanes, and back."""

import dataclasses

import numpy as np

from .._common import CONVERGED, UNBOUNDED
from .._engine import Engine, points_of, rows
from .._local import FAR, Shot, newton, scaling
from .beams import Entries, State, keys, scaled
from .levels import Level

INFEASIBLE = 1e3  # a t beyond any on the front
_ROUGH, _FINE = 1e-4, 1e-7  # Newton's tolerance while supports compete, and for the points that are returned
_NEAR_BLUR, _FAR_BLUR = 10, 0.03  # where a lane's blur starts: a multiple of the level's, and a share of the sizes


@dataclasses.dataclass
class RayLanes:
    engine: Engine
    levels: list[Level]

    def solved(self, state: State, entries: Entries, shots: Shot) -> Entries:
        """The entries with their lanes' results, without those that failed."""
        # A last step leaves the levels a little apart, and their weighted mean is the closer to where they would meet.
        levels, converged = scaled(state, shots.soft, self.engine.eps) - shots.anchor, shots.status == CONVERGED
        t = np.where(converged, np.where(shots.weights > 0, shots.weights * levels, 0).sum(axis=1), levels.max(axis=1))
        solved = entries._replace(
            **points_of(shots)._asdict(),
            weights=shots.weights,
            stiffness=shots.stiffness,
            key=keys(self.engine.feasible, shots.index, shots.z) + entries.basin,
            prices=shots.prices,
            miss=shots.miss,
            t=np.where(shots.miss > 0, INFEASIBLE + shots.miss, t),
            converged=converged,
            expanded=np.zeros(len(entries.t), bool),
        )
        return rows(
            solved,
            (np.isfinite(shots.f).all(axis=1) | (shots.miss > 0))
            & (np.abs(shots.z).max(axis=1) < FAR)
            & (shots.status != UNBOUNDED),
        )

    def shots(self, state: State, entries: Entries) -> Shot:
        """The ends fix the front's extent, along valleys that may be very flat, so they are solved more tightly."""
        eps = self.engine.eps
        tol = np.where(entries.ray < self.engine.m, eps**0.75, _FINE if state.level + 1 >= len(self.levels) else _ROUGH)
        rays = scaling.blend(state.span, eps), state.anchors[entries.ray], entries.weights
        level = self.levels[min(state.level, len(self.levels) - 1)]
        # A predicted move starts far from its minimiser, and a neighbour's solution near it.
        blurs = np.where(entries.t == -np.inf, level.blur * _NEAR_BLUR, max(level.blur, _FAR_BLUR)), level.blur
        if self.engine.program.smooth is None:  # a constraint has few kinks on a support, and needs no wide start
            blurs = np.where(entries.t == -np.inf, level.blur, max(level.blur, _FAR_BLUR / _NEAR_BLUR)), level.blur
        shots = newton.begin(entries.index, entries.z, *rays, np.maximum(tol, eps), entries.stiffness, blurs)
        return shots._replace(prices=entries.prices.astype(shots.z.dtype), miss=entries.miss.astype(shots.z.dtype))
