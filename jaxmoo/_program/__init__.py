"""The user's function as a list of operations and their data.

This is the only folder that knows JAX's internals.
"""

from .fingerprint import as_bytes
from .kinks import Kink
from .lapack import one_matrix_at_a_time
from .program import Program
from .scope import calling, precision
from .tracing import Form, on_host, trace
