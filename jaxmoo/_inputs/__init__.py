"""Arrays, tables and labels from outside, read without changing anything quietly.

Errors name the argument and the remedy.
"""

from . import alignment, checks, numeric, tables
from .labels import counted, distinct, listing, position
from .tables import Column, Table

__all__ = ["Column", "Table", "alignment", "checks", "counted", "distinct", "listing", "numeric", "position", "tables"]
