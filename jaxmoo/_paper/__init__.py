"""The algorithms of Lapucci and Mansueto (2024), one to a file, to be read beside the paper.

Each is written for one lane, and has a loop on the host that drives a batch.
"""

from . import lipschitz, moiht, mosd, mospd, sfsd, weighted_sums, with_rows
from .mosd import Restricted, support_direction
from .mospd import Schedule
from .projection import nearest
from .theta import Oracle, directions

__all__ = [
    "Oracle",
    "Restricted",
    "Schedule",
    "directions",
    "lipschitz",
    "moiht",
    "mosd",
    "mospd",
    "nearest",
    "sfsd",
    "support_direction",
    "weighted_sums",
    "with_rows",
]
