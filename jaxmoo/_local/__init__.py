"""Work on one support: Newton's method, line searches, starts and units.

The paper's algorithms and the search both build on it.
"""

from . import kink_sizes, newton, scaling, starting
from .hessians import expansion_chunk, expansion_work, expansions, pool_size, rivals
from .line_search import ARMIJO, FAR, backtrack, first, rounding, segment
from .newton import end_anchors
from .newton_step import Shot, pivot_floor, stiffened
from .scaling import RunawayError, Units
from .starting import Sparse, project, projection, projection_chunk

__all__ = [
    "ARMIJO",
    "FAR",
    "RunawayError",
    "Shot",
    "Sparse",
    "Units",
    "backtrack",
    "end_anchors",
    "expansion_chunk",
    "expansion_work",
    "expansions",
    "first",
    "kink_sizes",
    "newton",
    "pivot_floor",
    "pool_size",
    "project",
    "projection",
    "projection_chunk",
    "rivals",
    "rounding",
    "scaling",
    "segment",
    "starting",
    "stiffened",
]
