"""The public calls: arguments are checked on the way in, and results are built on the way out.

No algorithm lives here.
"""

from .answers import Direction, Points
from .blocks import mohyb, moiht, mosd, mospd, sfsd
from .certifying import certify
from .directions import lipschitz, theta, theta_j, theta_l
from .scalarizing import scalarize
from .sizing import solve_sizes
from .solving import solve
