"""What tells this release's code from any other's."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def release_tag() -> str:
    """A hash of the package's source, so that nobody has to remember to change it."""
    package = Path(__file__).parents[__name__.count(".") - 1]
    sources = sorted(package.rglob("*.py")) or sorted(package.rglob("*.pyc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
