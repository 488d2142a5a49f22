"""From tables to the numbers of the ready-made problems.

`jaxmoo.problems` turns those into a `Problem`.
"""

from .linear import LinearProblem, LogisticProblem, in_original_units, least_squares, logistic
from .portfolios import portfolio, scenario_portfolio
