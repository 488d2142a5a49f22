"""Whether linear limits can be met together, by SciPy's mixed-integer solver, which needs no licence."""

from collections.abc import Sequence

import numpy as np

from .._sets import Feasible
from .rows import Constraint

_NODES = 300  # a limit that does not depend on a clock; past it the search for a point is left to `solve`
_FAR = 1e3  # times the limits' own size: where an open bound is closed, which proves nothing
_INFEASIBLE = 2  # SciPy's status


def _solve(feasible: Feasible, constraints: Sequence[Constraint], held: set[str]) -> tuple[np.ndarray | None, bool]:
    """A point that keeps the arguments named in `held`, and whether there is none."""
    from scipy import optimize, sparse

    n, units, one = feasible.n, len(feasible.members), sparse.eye_array(feasible.n)
    own = [each for each in constraints if each.name in held]
    distances = [each for each in own if each.centre is not None]
    low, high = (feasible.low, feasible.high) if "bounds" in held else (np.full(n, -np.inf), np.full(n, np.inf))
    # Columns: x, whether it is positive, whether it is negative, whether each unit is used, and the distances.
    widths, rows = [n, n, n, units + 1, *[n] * len(distances)], []

    def add(blocks: dict[int, object], least: object, most: object) -> None:
        parts = {place: sparse.csr_array(block) for place, block in blocks.items()}
        count = next(iter(parts.values())).shape[0]
        matrix = sparse.hstack(
            [parts.get(place, sparse.csr_array((count, width))) for place, width in enumerate(widths)]
        )
        rows.append(optimize.LinearConstraint(matrix, least, most))

    for each in (each for each in own if each.matrix is not None):
        size = np.abs(each.matrix).max(axis=1) + np.finfo(float).tiny
        add({0: each.matrix / size[:, None]}, each.low / size, each.high / size)
    for place, each in enumerate(distances, 4):
        add({0: one, place: one}, each.centre, np.inf)
        add({0: -one, place: one}, -each.centre, np.inf)
        add({place: np.ones((1, n))}, -np.inf, each.high)
        low, high = np.maximum(low, each.centre - each.high), np.minimum(high, each.centre + each.high)
    if "total" in held:
        add({0: np.ones((1, n))}, feasible.total, feasible.total)
    if counted := bool(held & {"s", "min_size"}):
        sizes = np.abs(np.concatenate([low, high, *(np.ravel([row.lb, row.ub]) for row in rows), [1]]))
        far, least = _FAR * sizes[np.isfinite(sizes)].max(), feasible.least * ("min_size" in held)
        diagonal = sparse.diags_array
        add({0: one, 1: diagonal(-np.clip(high, 0, far)), 2: diagonal(least)}, -np.inf, 0)
        add({0: -one, 1: diagonal(least), 2: diagonal(np.clip(low, -far, 0))}, -np.inf, 0)
        add(
            {1: one, 2: one, 3: -sparse.coo_array((np.ones(n), (np.arange(n), feasible.unit)), (n, units + 1))},
            -np.inf,
            0,
        )
        add({3: np.append(np.ones(units), 0)[None]}, 0, feasible.s if "s" in held else np.inf)
    if (low > high).any():
        return None, True
    flags, rest = 2 * n + units + 1, n * len(distances)
    signs = np.concatenate([high > 0, low < 0, np.ones(units + 1)])
    result = optimize.milp(
        np.zeros(sum(widths)),
        constraints=rows,
        integrality=np.concatenate([np.zeros(n), np.full(flags, counted), np.zeros(rest)]),
        bounds=optimize.Bounds(
            np.append(low, np.zeros(flags + rest)), np.concatenate([high, signs, np.full(rest, np.inf)])
        ),
        options={"node_limit": _NODES},
    )
    return None if result.x is None else result.x[:n], result.status == _INFEASIBLE


def starting_point(feasible: Feasible, constraints: Sequence[Constraint]) -> np.ndarray | None:
    """A point that keeps all that is linear, if one is found; or a ValueError that names the arguments in conflict."""
    if not (linear := [each for each in constraints if each.function is None]):
        return None
    present = {"min_size": feasible.buy_in, "total": feasible.total is not None, "bounds": True, "s": True}
    names = [*dict.fromkeys(each.name for each in linear), *(name for name, found in present.items() if found)]
    x, impossible = _solve(feasible, linear, held := set(names))
    if not impossible:
        return x
    budget = feasible.total is not None and (np.isfinite(feasible.low).all() or np.isfinite(feasible.high).all())
    closed = (
        budget or np.isfinite([feasible.low, feasible.high]).all() or any(each.centre is not None for each in linear)
    )
    if not closed and not _solve(feasible, linear, held := held - {"s", "min_size"})[1]:
        return None
    for name in sorted(held, key=lambda name: (name not in present, name == "s", name)):
        if _solve(feasible, linear, held - {name})[1]:
            held.remove(name)
    *others, last = (name for name in names if name in held)
    raise ValueError(
        f"{', '.join(others)} and {last} conflict: no x keeps them together. Loosen one of them."
        if others
        else f"{last} cannot be met by any x. Loosen it."
    )
