"""An estimator's columns as the terms of a linear model: one for a number, and one for each level of a category."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import warn
from .._inputs import Column, listing, numeric, tables
from .._models import levels_of

_ALWAYS_ALLOWED = 20  # levels, however few the rows


def _texts(column: Column) -> Column:
    """A code is the same level whether it comes as 3 or as 3.0."""
    values = (int(each) if isinstance(each, float) and each.is_integer() else each for each in column.values.tolist())
    return column._replace(values=np.array([str(each) for each in values]))


def _where(column: Column) -> str:
    return f"Column {column.label!r} of X"


def _numbers(column: Column) -> np.ndarray | None:
    """Those of a column of text, if that is all it holds."""
    try:
        return column.values.astype(float)
    except (TypeError, ValueError):
        return None


class Terms(NamedTuple):
    levels: dict[int, np.ndarray]  # of each column that has them, by its place
    columns: int

    @classmethod
    def of(cls, X: Any) -> "Terms | None":
        """None unless X is a frame with a text or categorical column."""
        if (table := tables.read(X)) is None or table.is_series:
            return None
        levels = {}
        for place, dtype in enumerate(table.frame.schema.dtypes()):
            if dtype.is_numeric() or (column := table.column(place)).kind not in ("text", "category"):
                continue
            if column.kind == "text" and _numbers(column) is not None:
                warn(f"{_where(column)} is text, and was read as numbers. If those are codes, make it categorical.")
            else:
                levels[place] = levels_of(_texts(column), _where(column))[0]
                if len(levels[place]) > max(_ALWAYS_ALLOWED, len(table) / 2):
                    raise ValueError(
                        f"{_where(column)} has {len(levels[place]):,} levels in {len(table):,} rows, like an "
                        "identifier, and would fit any target. Drop it, or merge its rare levels."
                    )
        return cls(levels, len(table.headers)) if levels else None

    def source(self) -> np.ndarray:
        """The column behind each term."""
        return np.repeat(
            np.arange(self.columns), [len(self.levels.get(place, [None])) for place in range(self.columns)]
        )

    def names(self, labels: Sequence[str]) -> list[str]:
        suffixes = (
            [f"={level}" for level in self.levels[at]] if at in self.levels else [""] for at in range(self.columns)
        )
        return [f"{label}{suffix}" for label, own in zip(labels, suffixes) for suffix in own]

    def encoded(self, X: Any) -> np.ndarray:
        """(rows, terms)."""
        if (table := tables.read(X)) is not None:
            columns = table.columns()
        else:
            cells = np.asarray(X, object).T
            columns = [Column(at, "text", own, np.array(list(map(tables.is_gap, own)))) for at, own in enumerate(cells)]
        return np.column_stack([self._block(place, column) for place, column in enumerate(columns)]).astype(float)

    def _block(self, place: int, column: Column) -> np.ndarray:
        if column.gaps.any():
            raise ValueError(
                f"{_where(column)} has {column.gaps.sum()} gaps (NaN or None). Fill them, or drop those rows."
            )
        if place not in self.levels:
            values = _numbers(column) if column.kind == "text" else None
            values = numeric.of_column(column, _where(column)) if values is None else values
            numeric.refuse_non_finite(values, _where(column))
            return values
        texts = _texts(column).values
        block = texts[:, None] == self.levels[place]
        if len(unseen := np.unique(texts[~block.any(axis=1)])):
            warn(f"{_where(column)} has levels that fit never saw, which add nothing: {listing(unseen.tolist())}.")
        return block
