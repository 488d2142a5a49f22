"""The dependencies in pyproject.toml: `floors` prints pip constraints, and `versions` what is installed."""

import platform
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path


def floors() -> dict[str, str | None]:
    """Each dependency's least version, extras included. The linters, and libraries only tried in tests, have none."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    found: dict[str, str | None] = {}
    for requirement in (entry for group in groups for entry in group if not entry.startswith(f"{project['name']}[")):
        match = re.fullmatch(r"([\w.-]+)(?:>=([\d.]+))?", requirement.partition(";")[0])
        if match is None:
            sys.exit(f"Cannot read a floor from {requirement!r}; write name>=version.")
        found[match[1]] = match[2]
    return found


def installed(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"


if __name__ == "__main__":
    if sys.argv[1:] == ["floors"]:
        print(*(f"{name}=={floor}" for name, floor in floors().items() if floor), sep="\n")
    elif sys.argv[1:] == ["versions"]:
        print(f"Python {platform.python_version()}")
        print(*(f"  {name} {installed(name)}" for name in sorted([*floors(), "jaxlib"])), sep="\n")
    else:
        sys.exit(__doc__)
