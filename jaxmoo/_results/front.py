"""The result of a solve: a front, and one point of it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np
from numpy.typing import ArrayLike

from .._common import Status, public, require
from .._inputs import Structure, chosen_objectives, counted, signed
from . import choice, page, plots, reports, storage
from .record import Record

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

FORMAT = 3
_META = ("n", "status", "gurobi_calls", "seconds", "objective_names", "maximize")


class _Immutable:
    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} is immutable; {name} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A {type(self).__name__} is immutable; {name} cannot be deleted.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)


class Point(_Immutable):
    """One point of a front, from `front[i]`, `front.knee()` or `front.best()`.

    Attributes:
        x: The variables, (n,).
        tree: The same, as the objectives receive them.
        f: The objectives, (m,).
        nonzero: The nonzero variables, as a dict from name to value.
        support: Their indices.
        index: The point's row in its front.
        objective_names: The labels of `f`.

    Example:
        >>> import jaxmoo
        >>> point = jaxmoo.Front([[2]], [[0.5]], [[1.0, 4.0]], n=3, names=["a", "b", "c"])[0]
        >>> point
        <Point: f1=1, f2=4 | c=0.5>
        >>> point.nonzero, point.x
        ({'c': 0.5}, array([0. , 0. , 0.5]))
    """

    f: np.ndarray
    support: tuple[int, ...]
    index: int
    objective_names: tuple[str, ...]
    _record: Record  # of this point alone, so that it does not keep its front in memory

    def __init__(self, front: Front, index: int) -> None:
        whole, row = record_of(front), [index]
        record = dataclasses.replace(whole, indices=whole.indices[row], values=whole.values[row], f=whole.f[row])
        own = {"f": record.f[0], "support": record.supports[0], "objective_names": record.objective_names}
        self.__setstate__(own | {"index": index, "_record": record})

    @property
    def x(self) -> np.ndarray:
        """The variables, as a new array (n,)."""
        return self._record.dense()[0]

    @property
    def tree(self) -> Any:
        """The variables in the structure that the problem's `n` had, or else `x`."""
        return self.x if self._record.tree is None else self._record.tree.unravelled(self.x)

    @property
    def nonzero(self) -> dict[str, float]:
        """The nonzero variables by name."""
        return self._record.nonzero(0)

    def __repr__(self) -> str:
        return reports.point_repr(self._record)

    def _repr_html_(self) -> str:
        return reports.point_html(self._record, self.index)


class Front(_Immutable):
    """Mutually nondominated points, sorted from the best first objective, as `solve` returns them.

    `front[i]` is a `Point`; a slice, a mask or a list of rows gives a smaller `Front`. To build one
    yourself, give each point's variables as a row of `indices` (k, W), padded with n, and of `values`.

    Attributes:
        x: The variables, (k, n). They are stored sparsely, and each read builds a new array.
        f: The objectives, (k, m).
        supports: The distinct sets of nonzero variables, as tuples of indices, in order of appearance.
        maximize: The indices of the objectives that are maximised. `f` holds them with their own signs.
        status: Why the run ended.
        seconds: How long it took.
        gurobi_calls: How many models Gurobi solved.
        n, names, objective_names: The number of variables, and the labels.

    Example:
        >>> import jaxmoo
        >>> f = [[0.0, 9.0], [1.0, 2.0], [5.0, 0.0]]
        >>> front = jaxmoo.Front([[0], [0], [2]], [[1.0], [2.0], [3.0]], f, n=3)
        >>> front
        <Front: 3 points on 2 supports, 2 objectives, converged>
        >>> front.knee()
        <Point: f1=1, f2=2 | x0=2>
        >>> front.best([1, 10]).index, front.best(limits={"f1": 0.5}).index
        (2, 0)
    """

    f: np.ndarray
    n: int
    status: Status
    gurobi_calls: int
    seconds: float
    maximize: tuple[int, ...]
    objective_names: tuple[str, ...]
    _record: Record

    def __init__(
        self,
        indices: ArrayLike,
        values: ArrayLike,
        f: ArrayLike,
        n: int,
        *,
        status: Status = Status.converged,
        gurobi_calls: int = 0,
        seconds: float = 0.0,
        names: Sequence[str] | None = None,
        objective_names: Sequence[str] | None = None,
        maximize: Any = None,
        tree: Any = None,
    ) -> None:
        indices, values, f = np.asarray(indices), _floats(values), _floats(f)
        _check_layout(indices, values, f, n)
        if objective_names is None:
            objective_names = [f"f{j + 1}" for j in range(f.shape[1])]
        for what, labels, count in ("names", names, n), ("objective_names", objective_names, f.shape[1]):
            if labels is not None and len(labels) != count:
                raise ValueError(f"{what} must have {count} labels; got {len(labels)}.")
        maximize = chosen_objectives(maximize, tuple(map(str, objective_names)))
        structure = tree if isinstance(tree, Structure) else Structure.of(tree)
        if tree is not None and (structure is None or structure.size != n):
            raise ValueError(f"tree must be a pytree of arrays with {n} entries in all, where a complex one is two.")
        indices = np.where(values != 0, indices.astype(np.int64), n)
        values = np.where(indices < n, values, 0)
        slots, rows = np.argsort(indices, axis=1), np.lexsort(signed(f, maximize).T[::-1])
        record = Record(
            indices=np.take_along_axis(indices, slots, axis=1)[rows],
            values=np.take_along_axis(values, slots, axis=1)[rows],
            f=f[rows],
            n=int(n),
            names=None if names is None else tuple(names),
            objective_names=tuple(map(str, objective_names)),
            status=Status(status),
            gurobi_calls=int(gurobi_calls),
            seconds=float(seconds),
            maximize=maximize,
            tree=structure,
        )
        self.__setstate__({key: getattr(record, key) for key in ("f", *_META)} | {"_record": record})

    @property
    def x(self) -> np.ndarray:
        """The variables, as a new array (k, n)."""
        return self._record.dense()

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The variables' labels; x0, x1 and so on by default."""
        return tuple(map(self._record.name, range(self.n)))

    @property
    def supports(self) -> tuple[tuple[int, ...], ...]:
        """The distinct sets of nonzero variables, in order of appearance."""
        return self._record.supports

    def __len__(self) -> int:
        return len(self.f)

    def __iter__(self) -> Iterator[Point]:
        return (Point(self, i) for i in range(len(self)))

    @overload
    def __getitem__(self, key: int | np.integer) -> Point: ...
    @overload
    def __getitem__(self, key: slice | Sequence[int] | np.ndarray) -> Front: ...
    def __getitem__(self, key: Any) -> Point | Front:
        try:
            rows = np.arange(len(self))[key]
        except IndexError:
            raise IndexError(
                f"Cannot take {key!r} from a front of {counted(len(self), 'point')}. "
                "Give a row number, a slice, a mask or a list of rows."
            ) from None
        if rows.ndim == 0:
            return Point(self, int(rows))
        rows = np.unique(rows)
        return Front(self._record.indices[rows], self._record.values[rows], self.f[rows], **self._meta())

    @public
    def knee(self) -> Point:
        """The point where the front bends most, whatever the units.

        With each objective scaled to [0, 1], it has the least sum: for two objectives, it lies furthest
        below the line between the ends. A straight or concave front has no such point, and gives `best()`.
        """
        return self[choice.knee(self._f_to_choose_from())]

    @public
    def best(
        self, weights: ArrayLike | Mapping[Any, float] | None = None, *, limits: Mapping[Any, float] | None = None
    ) -> Point:
        """The point with the least max_j w_j·f_j, with each objective scaled to [0, 1] over the front.

        Args:
            weights: One for each objective, or a mapping from objective name or index, where those left
                out are 0. By default the objectives that have no limit count equally.
            limits: Upper limits in the objectives' own units, such as `{"risk": 0.02}`. For one that is
                maximised, the limit is a floor.

        Raises:
            ValueError: No point is within the limits.
        """
        return self[choice.best(self._f_to_choose_from(), self.objective_names, weights, limits, self.maximize)]

    def _f_to_choose_from(self) -> np.ndarray:
        if not len(self):
            raise ValueError(f"The front has no points to choose from (status: {self.status}). Solve again.")
        return self._record.costs

    @public
    def plot(self, ax: Axes | None = None, *, label: str | None = None, color: Any = None) -> Axes:
        """Draw the front, coloured by support, and return the Matplotlib Axes.

        Two objectives give a plane, three a 3-D view and more give parallel coordinates. A front that has
        a `label` or a `color`, or is drawn over another on the same `ax`, gets one colour.
        """
        return plots.plot_front(self._record, ax, label, color)

    @public
    def plot_path(self, ax: Axes | None = None, *, objective: int | str = 0, top: int = 18) -> Axes:
        """Draw each variable's value against one objective, and return the Matplotlib Axes.

        The `top` variables that are largest along the front are named; the others are grey.
        """
        return plots.plot_path(self._record, ax, objective, top)

    def to_frame(self) -> pandas.DataFrame:
        """A row for each point: the objectives, then the variables that are ever nonzero."""
        pd = require("pandas", "Front.to_frame")
        labels, cells = reports.table(self._record)
        return pd.DataFrame(cells, columns=labels)

    def to_csv(self, path: storage.PathLike) -> None:
        """Write the table of `to_frame` as a CSV file whose labels stay text in a spreadsheet."""
        reports.write_csv(self._record, path)

    @public
    def to_html(self, path: storage.PathLike) -> None:
        """Write an interactive page, in one file that needs no network and no Python. This needs Plotly."""
        page.write({None: self._record}, path)

    @public
    def browse(self) -> None:
        """Show the page of `to_html` as a notebook cell's output, or elsewhere in the browser."""
        page.browse({None: self._record})

    def save(self, path: storage.PathLike) -> None:
        """Write the front atomically to exactly `path`, as an `.npz` file that `jaxmoo.load` reads."""
        storage.write(path, "front", version(self), *stored(self))

    def _meta(self) -> dict[str, Any]:
        meta = {key: vars(self)[key] for key in _META}
        return meta | {"names": None if self._record.names is None else self.names, "tree": self._record.tree}

    def __repr__(self) -> str:
        return reports.front_repr(self._record)

    def _repr_html_(self) -> str:
        return reports.front_html(self._record)


def record_of(result: Front | Point) -> Record:
    """What a front or a point holds."""
    return result._record


def with_status(front: Front, status: Status) -> Front:
    meta: dict[str, Any] = front._meta() | {"status": status}
    return Front(front._record.indices, front._record.values, front.f, **meta)


def version(front: Front) -> int:
    """The oldest format that holds the front, so that the most releases read it."""
    if (tree := front._record.tree) is not None and tree.is_complex:
        return 3
    return 2 if tree is not None or front.maximize else 1


def stored(front: Front) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and the JSON of a front's file."""
    record, meta = front._record, front._meta()
    meta["tree"] = record.tree and record.tree.to_json()
    meta = {key: value for key, value in meta.items() if value or key not in ("maximize", "tree")}
    return {"indices": record.indices, "values": record.values, "f": record.f}, meta


def restored(arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> Front:
    """The reverse of `stored`, checked."""
    meta = meta | {"tree": Structure.from_json(meta.get("tree"))}
    front = Front(arrays["indices"], arrays["values"], arrays["f"], **meta)
    record = front._record
    if not (np.isfinite(record.f).all() and np.isfinite(record.values).all()):
        raise ValueError("Some of its values are NaN or infinite.")
    if ((np.diff(record.indices) == 0) & (record.indices[:, 1:] < front.n)).any():
        raise ValueError("A point lists one variable twice.")
    return front


def _floats(array: ArrayLike) -> np.ndarray:
    array = np.asarray(array)
    return array if array.dtype == np.float32 else array.astype(np.float64, casting="same_kind")


def _check_layout(indices: np.ndarray, values: np.ndarray, f: np.ndarray, n: int) -> None:
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n must be a positive integer; got {n!r}.")
    if not (indices.ndim == f.ndim == 2 and indices.shape == values.shape and len(f) == len(values)):
        raise ValueError(
            "indices, values and f must have shapes (k, W), (k, W) and (k, m); "
            f"got {indices.shape}, {values.shape} and {f.shape}."
        )
    if f.shape[1] == 0:
        raise ValueError("f must have at least one column.")
    if indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() > n):
        raise ValueError(f"indices must be integers from 0 to {n - 1}, or {n} for padding.")
