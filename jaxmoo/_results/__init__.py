"""What users keep: `Front` and `Point`, with choosing, plots, tables and files.

Nothing here needs JAX or the problem.
"""

from . import plots, reports, storage
from .certificate import Certificate
from .front import Front, Point, record_of, with_status
from .loading import load
from .sizes import Sizes
