"""Arrays, tables and labels from outside, read without changing anything quietly.

Errors name the argument and the remedy.
"""

from . import alignment, checks, leaves, numeric, pickling, tables
from .alignment import Axis
from .labels import chosen_objectives, counted, distinct, listing, position, signed
from .tables import Column, Table
from .trees import Structure
