"""What users keep: `Front` and `Point`, with choosing, plots, tables and files.

Nothing here needs JAX or the problem.
"""

from . import plots, reports, storage
from .front import Front, Point, load, record_of

__all__ = ["Front", "Point", "load", "plots", "record_of", "reports", "storage"]
