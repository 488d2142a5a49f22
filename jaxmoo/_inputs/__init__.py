"""Arrays, tables and labels from outside, read without changing anything quietly.

Errors name the argument and the remedy.
"""

from . import alignment, checks, numeric, tables
from .labels import chosen_objectives, counted, distinct, listing, position, signed
from .tables import Column, Table
from .trees import Structure

__all__ = [
    "Column",
    "Structure",
    "Table",
    "alignment",
    "checks",
    "chosen_objectives",
    "counted",
    "distinct",
    "listing",
    "numeric",
    "position",
    "signed",
    "tables",
]
