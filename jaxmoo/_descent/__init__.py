"""First-order steps: compiled descents that start wide and are pruned on their way, and the trials that tune them.

They need gradients alone, so they serve where a Newton step is too dear.
"""

from .aims import TRACE, Aim, weighted
from .choice import Optimiser, by_gradients, unkept
from .descents import Descents
from .pilots import Pilots
from .trips import FRESH, WIDEST_BLUR, Recipe, Trips, fresh, lengths, untried
