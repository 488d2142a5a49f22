"""Pareto fronts of sparse multi-objective problems, in JAX."""

from . import metrics, problems
from ._calls import (
    Direction,
    Points,
    lipschitz,
    mohyb,
    moiht,
    mosd,
    mospd,
    scalarize,
    sfsd,
    solve,
    theta,
    theta_j,
    theta_l,
)
from ._common import Status
from ._problem import Problem
from ._results import Front, Point, load

__all__ = [
    "Direction",
    "Front",
    "Point",
    "Points",
    "Problem",
    "Status",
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
    "theta",
    "theta_j",
    "theta_l",
]
