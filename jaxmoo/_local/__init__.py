"""Work on one support: Newton's method, line searches, starts and units.

The paper's algorithms and the search both build on it.
"""

from . import newton, scaling, starting
from .line_search import ARMIJO, FAR, backtrack, first, repeat, rounding, segment
from .newton import Shot, end_anchors, pivot_floor, stiffened
from .scaling import RunawayError, Units
from .starting import project, projection_chunk

__all__ = [
    "ARMIJO",
    "FAR",
    "RunawayError",
    "Shot",
    "Units",
    "backtrack",
    "end_anchors",
    "first",
    "newton",
    "pivot_floor",
    "project",
    "projection_chunk",
    "repeat",
    "rounding",
    "scaling",
    "segment",
    "starting",
    "stiffened",
]
