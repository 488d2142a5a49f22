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
from .kernels import CHUNK, Exchange, Generic
from .lanes import assign, join, rows
from .model import OTHER_OFFSET, Model, Objectives, agreed
from .oracles import (
    WIDE_BLUR,
    At,
    Expansion,
    OnSupport,
    Probe,
    Slopes,
    expansion,
    far_sighted,
    kink_arguments,
    local_slopes,
    slopes,
)
from .packing import MOST_INTEGER
from .progress import Progress

__all__ = [
    "CHUNK",
    "MOST_INTEGER",
    "OTHER_OFFSET",
    "WIDE_BLUR",
    "At",
    "Cloud",
    "Engine",
    "Exchange",
    "Expansion",
    "Generic",
    "Model",
    "Objectives",
    "OnSupport",
    "Probe",
    "Progress",
    "Slopes",
    "Stop",
    "Task",
    "agreed",
    "assign",
    "cloud",
    "empty",
    "expansion",
    "extent",
    "far_sighted",
    "join",
    "kink_arguments",
    "local_slopes",
    "merge",
    "nondominated",
    "nondominated_within",
    "places",
    "points_of",
    "reach",
    "rows",
    "scramble",
    "signatures",
    "slopes",
    "thin",
    "within",
]
