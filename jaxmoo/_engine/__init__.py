"""Compiling, batching and devices, under the clock and the progress bar.

It runs kernels that are written for one lane, and holds their results on the host.
"""

from .clouds import (
    Cloud,
    cloud,
    empty,
    extent,
    merge,
    nondominated,
    nondominated_within,
    places,
    points_of,
    reach,
    scramble,
    signatures,
    thin,
)
from .engine import Engine, Stop, Task, within
from .lanes import assign, join, rows
from .model import Model, Objectives
from .progress import Progress

__all__ = [
    "Cloud",
    "Engine",
    "Model",
    "Objectives",
    "Progress",
    "Stop",
    "Task",
    "assign",
    "cloud",
    "empty",
    "extent",
    "join",
    "merge",
    "nondominated",
    "nondominated_within",
    "places",
    "points_of",
    "reach",
    "rows",
    "scramble",
    "signatures",
    "thin",
    "within",
]
