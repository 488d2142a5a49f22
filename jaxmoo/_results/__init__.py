"""What users keep: `Front` and `Point`, with choosing, plots, the page, tables and files.

Nothing here needs JAX or the problem.
"""

from . import page, plots, reports, storage
from .certificate import Certificate
from .front import Front, Point, record_of, with_status
from .loading import load
from .sizes import Sizes
