"""`solve_sizes`: one run through several s."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._common import CUT_SHORT, Status, public
from .._engine import Engine, Progress
from .._inputs import checks
from .._problem import Problem, structure_of, task_of
from .._results import Front, Sizes, with_status
from .._search import InfeasibleError
from .solving import front_of

_OPTIONS = (
    "seed",
    "method",
    "starts",
    "explore",
    "points",
    "time_limit",
    "progress",
    "callback",
    "checkpoint",
    "devices",
    "optimizer",
)


@public
def solve_sizes(problem: Problem, sizes: Iterable[int] | None = None, **options: Any) -> Sizes:
    """The front for each s, from the least up. Each starts from the one before, and is nowhere behind it.

    Args:
        problem: The problem.
        sizes: By default 1 to `problem.s`. Those that the constraints forbid are left out.
        **options: Those of `solve`. The time limit, a callback's stop and Ctrl-C end the whole run; the sizes that are
            left then get the last front, with that status. A `checkpoint` "run.npz" becomes "run.s1.npz" and so on.

    Example:
        >>> import jaxmoo
        >>> fronts = jaxmoo.solve_sizes(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0), points=50)
        >>> {s: len(front.knee().support) for s, front in fronts.items()}
        {1: 1, 2: 2, 3: 3}
    """
    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise TypeError(f"solve_sizes got {unknown[0]!r}, which is not among {', '.join(_OPTIONS)}.")
    began, time_limit = time.perf_counter(), options.pop("time_limit", None)
    clock = Engine(task_of(problem, time_limit), time_limit)
    clock.began = began
    if sizes is not None and not isinstance(sizes, Iterable):
        raise TypeError(f"sizes must be a list or a range, such as range(1, 6); got {sizes!r}.")
    most = problem.n if (structure := structure_of(problem)) is None else structure.entries
    name = "Each size" if most == problem.n else "Each size, which counts a complex entry once,"
    wanted = sorted({checks.whole(s, name, 1, most) for s in (range(1, problem.s + 1) if sizes is None else sizes)})
    fronts: dict[int, Front] = {}
    last, checkpoint, refusal = None, options.pop("checkpoint", None), ValueError("sizes is empty; give at least one.")
    with Progress(options.pop("progress", None)) as bar:
        for s in wanted:
            if last is not None and last.status in CUT_SHORT:
                fronts[s] = last
                continue
            bar.prefix = f"s = {s} of {wanted[-1]}, "
            try:
                sized = problem.replace(s=s)
            except ValueError as error:
                refusal = error
                continue
            path = checkpoint and Path(os.fspath(checkpoint))
            try:
                own = path and path.with_name(f"{path.stem}.s{s}{path.suffix}")
                fronts[s] = last = front_of(sized, bar, last, max(clock.remaining(), 0), checkpoint=own, **options)
            except InfeasibleError as error:
                refusal = error
            except KeyboardInterrupt:
                if last is None:
                    raise
                fronts[s] = last = with_status(last, Status.interrupted)
    if not fronts:
        raise refusal
    return Sizes(fronts)
