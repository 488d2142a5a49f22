"""The search over supports, which the paper does not have.

Rays hold beams of supports, which predicted moves, tabu searches and walkers improve.
"""

from . import beams, feasibility, levels, moves
from .feasibility import InfeasibleError
from .search import Search

__all__ = ["InfeasibleError", "Search", "beams", "feasibility", "levels", "moves"]
