"""Whether linear limits can be met together, and if not, which arguments are to blame."""

from collections.abc import Sequence

import numpy as np

from .._sets import Feasible, System, candidates, refuted, tolerance
from .rows import Constraint

_NODES = 300  # a limit that does not depend on a clock; past it the search for a point is left to `solve`


def _system(feasible: Feasible, constraints: Sequence[Constraint], held: set[str]) -> System:
    """Of the arguments named in `held`. After x come the n terms of each distance Σ|x − centre|."""
    from scipy import sparse

    n, one = feasible.n, sparse.eye_array(feasible.n)
    own = [each for each in constraints if each.name in held]
    distances = [each for each in own if each.centre is not None]
    blocks, limits = [[sparse.coo_array((0, n))] * (1 + len(distances))], [np.zeros(0)]

    def add(parts: dict[int, object], most: object) -> None:
        blocks.append([sparse.coo_array(parts[i]) if i in parts else None for i in range(1 + len(distances))])
        limits.append(np.broadcast_to(np.asarray(most, float), blocks[-1][min(parts)].shape[0]))

    total = [Constraint("total", feasible.total, feasible.total, np.ones((1, n)))] * ("total" in held)
    for each in (each for each in own + total if each.matrix is not None):
        add({0: each.matrix}, each.high)
        add({0: -each.matrix}, -each.low)
    low, high = np.array([feasible.low, feasible.high] if "bounds" in held else [[-np.inf] * n, [np.inf] * n], float)
    for place, each in enumerate(distances, 1):
        add({0: one, place: -one}, each.centre)
        add({0: -one, place: -one}, -each.centre)
        add({place: np.ones((1, n))}, each.high)
    most, terms = np.concatenate(limits), n * len(distances)
    return System(
        sparse.block_array(blocks, format="csr", dtype=float)[most < np.inf].tocoo(),
        most[most < np.inf],
        np.append(low, np.zeros(terms)),
        np.append(high, np.full(terms, np.inf)),
        feasible,
        feasible.least.astype(float) * ("min_size" in held),
        feasible.s if "s" in held else np.inf,
    )


def starting_point(feasible: Feasible, constraints: Sequence[Constraint]) -> np.ndarray | None:
    """A point that keeps all that is linear, if one is found; or a ValueError that names the arguments in conflict."""
    if not (linear := [each for each in constraints if each.function is None]):
        return None
    present = {"min_size": feasible.buy_in, "total": feasible.total is not None, "bounds": True, "s": True}
    names = [*dict.fromkeys(each.name for each in linear), *(name for name, found in present.items() if found)]
    system, nearly = _system(feasible, linear, held := set(names)), None
    for y in candidates(system, _NODES):
        if system.keeps(y):
            return y[: feasible.n]
        nearly = y[: feasible.n] if nearly is None else nearly

    def conflict(names: set[str]) -> bool:
        return refuted(_system(feasible, linear, names), tolerance(feasible.low.dtype), _NODES)

    if not conflict(held):
        return nearly
    for name in sorted(held, key=lambda name: (name not in present, name == "s", name)):
        if conflict(held - {name}):
            held.remove(name)
    *others, last = (name for name in names if name in held)
    raise ValueError(
        f"{', '.join(others)} and {last} conflict: no x keeps them together. Loosen one of them."
        if others
        else f"{last} cannot be met by any x. Loosen it."
    )
