"""The user's function as a list of operations and their data.

This is the only folder that knows JAX's internals.
"""

from .fingerprint import as_bytes
from .program import Program
from .scope import precision
from .tracing import on_host, trace

__all__ = ["Program", "as_bytes", "on_host", "precision", "trace"]
