"""Work on one support: Newton's method, line searches, starts and units.

The paper's algorithms and the search both build on it.
"""

from . import kink_sizes, newton, outputs, scaling, starting
from .endings import ARMIJO, FAR, first, rounding
from .hessians import expansion_chunk, expansion_work, expansions, has_hessians, pool_size, rivals
from .newton import end_anchors
from .newton_step import pivot_floor, stiffening
from .scaling import RunawayError, Units
from .shots import Shot
from .starting import project
