"""The search over supports, which the paper does not have.

Rays hold beams of supports, which predicted moves, tabu searches and walkers improve.
"""

from . import beams, feasibility, local_models
from .feasibility import InfeasibleError
from .gradient_steps import GradientSteps
from .newton_levels import for_newton
from .newton_steps import NewtonSteps
from .search import Search
