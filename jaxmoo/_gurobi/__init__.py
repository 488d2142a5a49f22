"""The mixed-integer models, scaled for Gurobi.

`session` is the only module that imports `gurobipy`.
"""

from .conditioning import Quadratic
from .open_core import core_direction
from .session import Gurobi, LicenceError, TooLargeError
from .whole_set import full_direction, whole_model
