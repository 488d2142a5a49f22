"""From tables to the numbers of the ready-made problems.

`jaxmoo.problems` turns those into a `Problem`.
"""

from . import features
from .portfolios import portfolio, scenario_portfolio

__all__ = ["features", "portfolio", "scenario_portfolio"]
