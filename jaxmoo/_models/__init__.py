"""From tables to the numbers of the ready-made problems.

`jaxmoo.problems` turns those into a `Problem`.
"""

from . import assets, features

__all__ = ["assets", "features"]
