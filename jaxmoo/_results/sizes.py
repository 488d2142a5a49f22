"""The fronts of one problem for several s."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common import public, require
from .._inputs import distinct, listing
from . import front, page, plots, storage
from .front import Front, record_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

FORMAT = 2  # it may hold fronts of version 3; without one, the file is written as version 1


class Sizes(Mapping[int, Front]):
    """A read-only mapping from each s, in rising order, to its `Front`, as `solve_sizes` returns it.

    Example:
        >>> import jaxmoo
        >>> fronts = jaxmoo.Sizes({1: jaxmoo.Front([[2]], [[0.5]], [[1.0, 4.0]], n=3)})
        >>> fronts, fronts[1].supports
        (<Sizes: fronts for s = 1>, ((2,),))
    """

    def __init__(self, fronts: Mapping[int, Front]) -> None:
        self._fronts = dict(sorted(fronts.items()))

    def __getitem__(self, s: int) -> Front:
        if s not in self._fronts:
            raise KeyError(f"There is no front for s = {s!r}; the sizes are {listing(self)}.")
        return self._fronts[s]

    def __iter__(self) -> Iterator[int]:
        return iter(self._fronts)

    def __len__(self) -> int:
        return len(self._fronts)

    def __repr__(self) -> str:
        return f"<Sizes: fronts for s = {listing(self, 20)}>"

    @public
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw all the fronts, from dark to light as s grows, and return the Matplotlib Axes."""
        return plots.plot_sizes({s: record_of(each) for s, each in self.items()}, ax)

    def to_frame(self) -> pandas.DataFrame:
        """A row for each point: its front's `s`, the objectives, then the variables that are ever nonzero."""
        pd = require("pandas", "Sizes.to_frame")
        table = pd.concat([each.to_frame() for each in self.values()], ignore_index=True).fillna(0.0)
        table.columns = distinct(["s", *table.columns])[1:]
        table.insert(0, "s", np.repeat(list(self), [len(each) for each in self.values()]))
        return table

    @public
    def to_html(self, path: storage.PathLike) -> None:
        """Write an interactive page, in one file that needs no network and no Python. This needs Plotly."""
        page.write({s: record_of(each) for s, each in self.items()}, path)

    @public
    def browse(self) -> None:
        """Show the page of `to_html` as a notebook cell's output, or elsewhere in the browser."""
        page.browse({s: record_of(each) for s, each in self.items()})

    def save(self, path: storage.PathLike) -> None:
        """Write the fronts atomically to exactly `path`, as an `.npz` file that `jaxmoo.load` reads."""
        parts = {s: front.stored(each) for s, each in self.items()}
        arrays = {f"s{s}.{name}": array for s, (own, _) in parts.items() for name, array in own.items()}
        version = FORMAT if any(front.version(each) > 2 for each in self.values()) else 1
        storage.write(path, "sizes", version, arrays, {str(s): meta for s, (_, meta) in parts.items()})


def restored(arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> Sizes:
    def own(s: str) -> dict[str, np.ndarray]:
        return {name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"s{s}.")}

    return Sizes({int(s): front.restored(own(s), its_meta) for s, its_meta in meta.items()})
