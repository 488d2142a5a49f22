"""Compiling, batching and devices, under the clock and the progress bar.

It runs kernels that are written for one lane, and holds their results on the host.
"""

from .clock import Stop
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
from .engine import MOST_INTEGER, Call, Engine, Task, lengthened, within
from .kernels import Generic, Private
from .lanes import assign, dense_batches, join, rows
from .model import OTHER_OFFSET, Model, agreed
from .oracles import (
    WIDE_BLUR,
    At,
    Expansion,
    Probe,
    Slopes,
    Sparse,
    expansion,
    gradient,
    kink_arguments,
    local_expansion,
    local_slopes,
    local_values,
    pool_expansion,
    slopes,
)
from .progress import Progress
from .quadratics import Quadratics
