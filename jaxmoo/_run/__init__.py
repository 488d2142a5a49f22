"""One run of `solve`: its stages, their budgets, and its checkpoints.

A round turns one state of plain arrays into the next.
"""

from .checkpoint import Checkpoint, digest
from .options import Options
from .pipeline import NowhereFiniteError
from .rounds import Outcome, Run
