"""`certify`: from its arguments to a proof, and from that to a certificate."""

import time

import numpy as np

from .._common import public
from .._engine import Engine, Progress
from .._inputs import checks, signed
from .._problem import Problem, known_convex, quick_task_of
from .._results import Certificate, Front
from .answers import to_front
from .solving import adopted

_MOST_N = 600  # each bound multiplies by an n × n matrix, and there is one of those for each row of weights
_MOST_DRAWN = 10  # ranges, for a band whose width is not known yet


@public
def certify(
    problem: Problem,
    front: Front,
    *,
    gap: float = 0.005,
    time_limit: float | None = 60,
    convex: bool | None = None,
    progress: bool | None = None,
) -> Certificate:
    """Prove that no feasible point beats the front by more than a share of its ranges, or mend it until that holds.

    Args:
        problem: One or two convex objectives, under convex constraints. It needs finite bounds, or a strongly convex
            quadratic objective such as a ridge penalty.
        front: From `solve`. Its points are made feasible and evaluated again, not trusted.
        gap: The share that is asked for.
        time_limit: Seconds, after which, as after Ctrl-C, the certificate has the gap that is proved so far.
        convex: Quadratics are checked, and ready-made problems know theirs. True vouches for any other objective or
            nonlinear constraint; one that has only a floor is taken to be concave.
        progress: As for `solve`.

    Raises:
        ValueError: The problem is not of that kind, or a tangent was found above a function that was called convex.

    Example:
        >>> import jaxmoo
        >>> problem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
        >>> certificate = jaxmoo.certify(problem, jaxmoo.solve(problem), gap=0.01)
        >>> certificate.proved, certificate.gap <= 0.01
        (True, True)
    """
    from .._proof import prove, ranges  # few programs need it, and all would wait for its import

    began, bar = time.perf_counter(), Progress(progress)
    engine, gap = Engine(quick_task_of(problem), time_limit, progress=bar), checks.positive(gap, "gap")
    engine.began = began
    if not isinstance(front, Front):
        raise TypeError(f"front must be a jaxmoo.Front; got {type(front).__name__}.")
    if convex not in (None, True, False):
        raise TypeError(f"convex must be True, False or None; got {convex!r}.")
    if problem.m > 2:
        raise ValueError(
            f"certify takes one or two objectives, and the problem has {problem.m}. Make the others constraints."
        )
    checks.whole(problem.n, "For certify, n", 1, _MOST_N)
    objectives = problem.objective_names or [f"f{j + 1}" for j in range(problem.m)]
    outputs = [*(f"objective {name!r}" for name in objectives), *(engine.limits.names if engine.limits else ())]
    variables = list(problem.names or (f"x{i}" for i in range(problem.n)))
    with bar:
        if not len((points := adopted(problem, engine, front, "front")).f):
            raise ValueError("front has no point that is feasible and finite for this problem. Solve it first.")
        proof = prove(engine, points, gap, outputs, variables, known_convex(problem) | bool(convex), bar)
    f, proved = proof.front.f.astype(float), float(proof.shortfalls.max())
    corners = f if problem.m == 1 else np.column_stack([np.append(f[:, 0], f[-1, 0]), np.append(f[0, 1], f[:, 1])])
    floor = signed(corners - np.minimum(proof.shortfalls, _MOST_DRAWN)[:, None] * ranges(f), problem.maximize)
    mended = to_front(problem, engine, proof.front, front.status, front.gurobi_calls)
    return Certificate(mended, proved, proved <= gap, proof.nodes, time.perf_counter() - began, floor)
