"""What a front holds, open to the modules that draw, print and store it."""

import dataclasses
import functools

import numpy as np

from .._common import Status
from .._inputs import Structure, distinct, signed


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Points in the front's order."""

    indices: np.ndarray  # (k, W): each row's support in rising order, then n
    values: np.ndarray  # (k, W): nonzero exactly where the index is below n
    f: np.ndarray  # (k, m)
    n: int
    names: tuple[str, ...] | None
    objective_names: tuple[str, ...]
    status: Status
    gurobi_calls: int
    seconds: float
    maximize: tuple[int, ...] = ()
    tree: Structure | None = None

    def __len__(self) -> int:
        return len(self.f)

    @property
    def costs(self) -> np.ndarray:
        """`f`, with the maximised objectives negated."""
        return signed(self.f, self.maximize)

    def name(self, variable: int) -> str:
        return f"x{variable}" if self.names is None else str(self.names[variable])

    def dense(self) -> np.ndarray:
        """The points, as a new array (k, n)."""
        x = np.zeros((len(self), self.n), self.values.dtype)
        rows, slots = np.nonzero(self.values)
        x[rows, self.indices[rows, slots]] = self.values[rows, slots]
        return x

    def nonzero(self, row: int) -> dict[str, float]:
        """One point's nonzero variables by name."""
        used = self.indices[row] < self.n
        return dict(zip(distinct(map(self.name, self.indices[row, used])), self.values[row, used].tolist()))

    @functools.cached_property
    def support_of(self) -> np.ndarray:
        """Each point's place in `supports`, (k,)."""
        places: dict[bytes, int] = {}
        return np.array([places.setdefault(row.tobytes(), len(places)) for row in self.indices], int)

    @functools.cached_property
    def supports(self) -> tuple[tuple[int, ...], ...]:
        """The distinct sets of nonzero variables, in order of appearance."""
        firsts = np.unique(self.support_of, return_index=True)[1]
        return tuple(tuple(row[row < self.n].tolist()) for row in self.indices[firsts])
