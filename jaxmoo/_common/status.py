"""Why a run, or one start of it, ended."""

import enum


class Status(enum.StrEnum):
    """Why a run, or one start of it, ended.

    Attributes:
        converged: The stopping test was met.
        max_iter: The steps ran out, or stationarity could not be proved. Start again from the result.
        time_limit: The time ran out. Allow more, or resume from a checkpoint.
        stopped: The callback asked to stop.
        interrupted: Ctrl-C.
        non_finite: A value or a gradient was NaN or infinite. Bound the variables, or start elsewhere.
        unbounded: An objective falls without limit. Bound the variables.

    Example:
        >>> import jaxmoo
        >>> jaxmoo.Status.converged == "converged"
        True
    """

    converged = enum.auto()
    max_iter = enum.auto()
    time_limit = enum.auto()
    stopped = enum.auto()
    interrupted = enum.auto()
    non_finite = enum.auto()
    unbounded = enum.auto()


CUT_SHORT = Status.time_limit, Status.stopped, Status.interrupted

# Kernels hold a status as its position in Status; a lane that is still going has a negative code.
CONVERGED, MAX_ITER, TIME_LIMIT, STOPPED, INTERRUPTED, NON_FINITE, UNBOUNDED = range(len(Status))
RUNNING, WAITING = -1, -2
