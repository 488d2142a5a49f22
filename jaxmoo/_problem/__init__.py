"""`Problem`, and the reading of its arguments.

It turns a function, data and constraints into the `Task` that the engine runs.
"""

from . import bound_forms, given_points
from .arguments import refuse_infinities
from .front_values import own_values
from .objectives import Convex
from .problem import (
    Problem,
    corrected,
    data_digest,
    known_convex,
    quick_task_of,
    reference_task_of,
    structure_of,
    task_of,
)
from .rows import Constraint
