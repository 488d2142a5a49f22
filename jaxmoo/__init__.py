"""Pareto fronts of sparse multi-objective problems, in JAX."""

from . import metrics, problems
from ._blocks import mohyb, moiht, mosd, mospd, sfsd
from ._directions import lipschitz, theta, theta_j, theta_l
from ._front import Front, Point, load
from ._problem import Problem
from ._results import Direction, Points
from ._scalar import scalarize
from ._solve import solve
from ._status import Status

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
