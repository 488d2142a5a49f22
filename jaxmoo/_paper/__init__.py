"""The algorithms of Lapucci and Mansueto (2024), one to a file, to be read beside the paper.

Each is written for one lane, and has a loop on the host that drives a batch.
"""

from . import lipschitz, moiht, mosd, mospd, sfsd, weighted_sums, with_rows
from .mospd import Schedule
from .pairs import sparse_points
from .projection import nearest
from .theta import Oracle, directions
