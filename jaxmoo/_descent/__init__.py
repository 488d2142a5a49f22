"""First-order steps: compiled descents that start wide and are pruned on their way, and the trials that tune them.

They need gradients alone, so they serve where a Newton step is too dear.
"""

from . import pilots
from .aims import TRACE, Aim, weighted
from .choice import Optimiser, by_gradients, unkept
from .descents import FRESH, Descents, Ended, Recipe, Trips
