"""A user's points, in any form, as arrays in the order of a problem's variables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._common import warn
from .._inputs import alignment, checks, distinct, listing, numeric, tables
from .._results import Front, Point, record_of


class Variables(Protocol):
    """What a point must fit: the part of a Problem that says what its entries are."""

    n: int
    names: tuple[str, ...] | None
    objective_names: tuple[str, ...] | None
    m: int


class Placing(NamedTuple):
    """Entry `source[i]` of a given point is variable `target[i]`, and the other variables are 0."""

    source: list[int]
    target: list[int]


def read(given: Any, problem: Variables, where: str) -> np.ndarray:
    """One point or a batch, as float64. The caller checks the shape of what has no labels."""
    if isinstance(given, Front | Point):
        return placed(given.x.astype(np.float64), placing_of_result(given, problem, where), problem.n)
    if isinstance(given, list | tuple) and any(map(_may_have_labels, given)):
        return numeric.floats([read(point, problem, where) for point in given], where)
    if isinstance(given, Mapping):
        x = numeric.floats(list(given.values()), where).T
        return placed(x, _by_label(list(given), problem, where), problem.n)
    if (table := tables.read(given)) is None:
        return numeric.floats(getattr(given, "x", given), where)
    labels = table.row_labels if table.is_series else table.column_labels
    placing = _placing(labels, problem, where)
    return placed(numeric.floats(table.native, where), placing, problem.n)


def placing_of_result(result: Front | Point, problem: Variables, where: str) -> Placing | None:
    """How a front's or a point's variables become the problem's; None if by position."""
    names = record_of(result).names
    if names is None or problem.names is None or tuple(names) == problem.names:
        return None
    return _placing(names, problem, where)


def placed(x: np.ndarray, placing: Placing | None, n: int) -> np.ndarray:
    """Points (..., n) from those that were given."""
    if placing is None:
        return x
    checks.fits(len(x) if x.ndim > 1 else 1, n, "The points")
    result = np.zeros((*x.shape[:-1], n), x.dtype)
    result[..., placing.target] = x[..., placing.source]
    return result


def _may_have_labels(point: Any) -> bool:
    return not np.isscalar(point) and (isinstance(point, Point | Mapping) or tables.read(point) is not None)


def _placing(labels: Sequence[Any], problem: Variables, where: str) -> Placing | None:
    """By label where the labels are the problem's; None, for by position, where they cannot be."""
    names = problem.names
    if isinstance(labels, range):
        if names is not None and alignment.permutation(list(labels), names) not in (None, list(labels)):
            warn(f"{where} is numbered from 0 and read by position, though the names are those numbers reordered.")
        return None
    texts = distinct(map(str, labels))
    if (placing := _of_front_table(texts, problem)) is not None:
        return placing
    if names is None and len(labels) == problem.n:
        return None
    if names is not None and not set(texts) <= set(names) and alignment.agree_by_place(texts, names):
        alignment.warn_unmatched(where, texts, names)
        return None
    return _by_label(texts, problem, where)


def _names(problem: Variables) -> Sequence[str]:
    return problem.names or [f"x{i}" for i in range(problem.n)]


def _by_label(labels: Sequence[Any], problem: Variables, where: str) -> Placing:
    names = _names(problem)
    found = alignment.places(names, labels)
    if unknown := [label for label, place in zip(labels, found) if place is None]:
        raise ValueError(
            f"{where} has the labels {listing(map(repr, unknown))}, which are not among the problem's {problem.n} "
            f"variables ({listing(names)}). Drop or rename them, or pass a plain array of the right shape."
        )
    target = [place for place in found if place is not None]
    alignment.refuse_repeats([names[place] for place in target], where)
    return Placing(list(range(len(target))), target)


def _of_front_table(labels: list[str], problem: Variables) -> Placing | None:
    """For the columns of `Front.to_frame`: all the objectives, and some of the variables."""
    objectives = problem.objective_names or [f"f{j + 1}" for j in range(problem.m)]
    if not set(objectives) <= set(labels) or len(labels) == problem.m == problem.n:
        return None
    names = _names(problem)
    if set(labels) <= set(names):
        return None
    variables = {label: i for i, label in enumerate(distinct([*objectives, *names])[problem.m :])}
    source = [place for place, label in enumerate(labels) if label not in objectives]
    if not all(labels[place] in variables for place in source):
        return None
    return Placing(source, [variables[labels[place]] for place in source])
