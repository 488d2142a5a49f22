"""Pareto fronts of sparse multi-objective problems, in JAX."""

import importlib
from typing import TYPE_CHECKING

from ._calls import (
    Direction,
    Points,
    certify,
    lipschitz,
    mohyb,
    moiht,
    mosd,
    mospd,
    scalarize,
    sfsd,
    solve,
    solve_sizes,
    theta,
    theta_j,
    theta_l,
)
from ._common import Status
from ._problem import Problem
from ._results import Certificate, Front, Point, Sizes, load

if TYPE_CHECKING:
    from . import metrics, problems


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> object:
    """These load when first used. `estimators` needs scikit-learn, which is an extra."""
    if name in ("estimators", "metrics", "problems"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "Certificate",
    "Direction",
    "Front",
    "Point",
    "Points",
    "Problem",
    "Sizes",
    "Status",
    "certify",
    "lipschitz",
    "load",
    "metrics",
    "mohyb",
    "moiht",
    "mosd",
    "mospd",
    "problems",
    "scalarize",
    "sfsd",
    "solve",
    "solve_sizes",
    "theta",
    "theta_j",
    "theta_l",
]
