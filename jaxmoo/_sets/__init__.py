"""The feasible set, its projections, and the small convex programs behind every step.

No other folder asks how a constraint is kept.
"""

from .feasible import Feasible, either, largest, take
from .inversion import inverse
from .limits import Limits, Walls, tolerance
from .loops import lane_loop
from .mixed import System, candidates, refuted
from .padding import padded
from .qp import IGNORED, Piece, Rows, Step, best_weights, minimax, mix
from .sparse_points import compress, violation, widened
from .witness import find_witness

__all__ = [
    "IGNORED",
    "Feasible",
    "Limits",
    "Piece",
    "Rows",
    "Step",
    "System",
    "Walls",
    "best_weights",
    "candidates",
    "compress",
    "either",
    "find_witness",
    "inverse",
    "lane_loop",
    "largest",
    "minimax",
    "mix",
    "padded",
    "refuted",
    "take",
    "tolerance",
    "violation",
    "widened",
]
