"""What every layer may use: statuses, warnings, optional imports and the tag of this release.

It imports nothing from the others.
"""

from .caller import log, public, warn
from .optional import in_notebook, require
from .release import release_tag
from .status import CONVERGED, CUT_SHORT, MAX_ITER, NON_FINITE, RUNNING, TIME_LIMIT, UNBOUNDED, WAITING, Status
