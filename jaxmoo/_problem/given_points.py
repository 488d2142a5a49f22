"""A user's points, in any form, as arrays in the order of a problem's variables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._common import warn
from .._inputs import Axis, Structure, alignment, checks, distinct, listing, numeric, tables
from .._results import Front, Point, record_of


class Variables(Protocol):
    """What a point must fit: the part of a Problem that says what its entries are."""

    n: int
    names: tuple[str, ...] | None
    objective_names: tuple[str, ...] | None
    m: int
    _structure: Structure | None


class Placing(NamedTuple):
    """Entry `source[i]` of a given point is variable `target[i]`, and the other variables are 0."""

    source: list[int]
    target: list[int]


def read(given: Any, problem: Variables, where: str) -> np.ndarray:
    """One point or a batch, as float64. The caller checks the shape of what has no labels."""
    if isinstance(given, Front | Point):
        return placed(given.x.astype(np.float64), placing_of_result(given, problem, where), problem.n)
    # A list of one vector is a batch, even if the variables are such a list.
    batch_of_one = type(given) in (list, tuple) and len(given) == 1 and getattr(given[0], "shape", ()) == (problem.n,)
    if not batch_of_one and (x := _of_model(given, problem, where)) is not None:
        return x
    if _is_stack(given, problem):
        given = list(np.asanyarray(given))
    if isinstance(given, list | tuple) and any(_is_more_than_numbers(point, problem) for point in given):
        models = [_of_model(point, problem, where) for point in given]
        return numeric.floats(
            [read(point, problem, where) if x is None else x for point, x in zip(given, models)], where
        )
    if isinstance(given, Mapping):
        by_label = _by_label(list(given), problem, where)
        return placed(alignment.vectors(given, None, where), by_label, problem.n)
    if (table := tables.read(given)) is None:
        x = getattr(given, "x", given)
        if problem._structure and not isinstance(x, list | tuple) and not jax.tree_util.all_leaves([x]):
            raise TypeError(f"{where} does not have the leaves of the problem's variables: {listing(_names(problem))}.")
        return numeric.floats(x, where)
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


def _of_model(given: Any, problem: Variables, where: str) -> np.ndarray | None:
    """The flat point, if it is given in the variables' structure."""
    if (structure := problem._structure) is None or (parts := structure.leaves_of(given)) is None:
        return None
    if type(given) in (list, tuple):  # It may as well be a flat point or a batch, so every shape must be right.
        shapes = (part.shape if hasattr(part, "shape") else np.array(part, object).shape for part in parts)
        if tuple(shapes) != structure.shapes or not all(map(_holds_numbers, parts)):
            return None
    elif isinstance(given, Mapping) and not any(structure.shapes) and any(map(np.ndim, parts)):
        return None  # columns of a batch
    if any(part is None for part in parts):
        raise ValueError(f"{where} has None in place of some of the variables. Give numbers for all of them.")
    readers = (numeric.complexes if width == 2 else numeric.floats for width in structure.widths)
    x = structure.ravelled([reader(part, where) for reader, part in zip(readers, parts)], where)
    if changed := structure.changed_in(given):
        warn(
            f"{where} differs from the problem's model in {listing(changed)}, which are not variables. The problem's "
            "own values are used; to change them, build it with problem.replace(n=model)."
        )
    return np.where(structure.imaginary(), x.imag, x.real)


def _is_stack(given: Any, problem: Variables) -> bool:
    """Whether the variables are one complex array, and this is several such along a first axis."""
    if (structure := problem._structure) is None or not structure.is_complex_array:
        return False
    return isinstance(given, np.ndarray | jax.Array) and given.shape[1:] == structure.shapes[0]


def _holds_numbers(part: Any) -> bool:
    """As against a whole point of a batch, which has the shape () too if it is a mapping or a Point."""
    return np.isscalar(part) or isinstance(part, list | tuple) or hasattr(part, "shape")


def _is_more_than_numbers(point: Any, problem: Variables) -> bool:
    if np.isscalar(point):
        return False
    return problem._structure is not None or isinstance(point, Point | Mapping) or tables.read(point) is not None


def _placing(labels: Sequence[Any], problem: Variables, where: str) -> Placing | None:
    """By label where the labels are the problem's; None, for by position, where they cannot be."""
    names, axis = problem.names, Axis.of(problem.n, problem.names)
    if isinstance(labels, range):
        if names is not None and alignment.permutation(list(labels), names) not in (None, list(labels)):
            warn(f"{where} is numbered from 0 and read by position, though the names are those numbers reordered.")
        return None
    texts = distinct(map(str, labels))
    if (placing := _of_front_table(texts, problem)) is not None:
        return placing
    found = alignment.match(labels if alignment.are_places(labels) else texts, axis, where)
    if None in found and alignment.may_go_by_position(found, axis):
        if names is not None:
            alignment.warn_unmatched(where, texts, names)
        return None
    return _at(found, texts, problem, where)


def _names(problem: Variables) -> Sequence[str]:
    return problem.names or [f"x{i}" for i in range(problem.n)]


def _by_label(labels: Sequence[Any], problem: Variables, where: str) -> Placing:
    return _at(alignment.match(labels, Axis.of(problem.n, problem.names), where), labels, problem, where)


def _at(found: Sequence[int | None], labels: Sequence[Any], problem: Variables, where: str) -> Placing:
    names = _names(problem)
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
