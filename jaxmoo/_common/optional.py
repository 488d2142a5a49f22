"""The packages that only some calls need, or that only some users run in."""

import importlib
import sys
from types import ModuleType


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import `module`, or raise an ImportError that says what to install."""
    package = package or module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {package}, which could not be imported. Run: pip install {package}", name=package
        ) from error


def in_notebook() -> bool:
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and getattr(get_shell(), "kernel", None) is not None
