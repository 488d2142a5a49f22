"""The border with the caller's code: its line for our warnings, and none of its NumPy error settings."""

import functools
import inspect
import logging
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np

_OURS = {__name__.partition(".")[0], "contextlib"}
log = logging.getLogger("jaxmoo")
"""For what costs time and changes no result."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def warn(message: str) -> None:
    """Give a UserWarning in the name of the nearest caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def public(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a public call with NumPy's floating-point errors off: we test for infinity and NaN ourselves."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return call
