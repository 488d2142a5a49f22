"""The feasible set, its projections, and the small convex programs behind every step.

No other folder asks how a constraint is kept.
"""

from . import qp
from .arrays import either, mix, namespace, repeat, times
from .feasible import Feasible, take
from .limits import Limits, Walls, tolerance
from .mixed import System, candidates, refuted
from .padding import padded, padded_width
from .pieces import Piece
from .simplex import IGNORED, best_weights
from .sparse_points import compress, gathered, violation, widened
from .steepest import steepest
from .witness import find_witness
