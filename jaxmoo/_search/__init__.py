"""The search over supports, which the paper does not have.

Rays hold beams of supports, which predicted moves, tabu searches and walkers improve.
"""

from . import beams, feasibility, levels, moves
from .search import Search

__all__ = ["Search", "beams", "feasibility", "levels", "moves"]
