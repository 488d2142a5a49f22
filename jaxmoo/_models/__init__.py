"""From tables to the numbers of the ready-made problems.

`jaxmoo.problems` turns those into a `Problem`.
"""

from .features import by_index, levels_of, standardised
from .linear import (
    OBJECTIVE_NAMES,
    LinearProblem,
    LogisticProblem,
    least_squares,
    logistic,
    target_names,
    variable_names,
)
from .portfolios import portfolio, scenario_portfolio
