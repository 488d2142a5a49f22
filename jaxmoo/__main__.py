"""The entry point of the `jaxmoo` command."""

import sys
from collections.abc import Sequence

from . import problems
from ._calls import command


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    return command.run(argv, lambda: problems.random_quadratic(25, 10, 5, seed=0))


if __name__ == "__main__":
    sys.exit(main())
