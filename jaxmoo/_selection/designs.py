"""The training rows of some folds, each standardised by itself."""

from typing import Any, NamedTuple

import numpy as np

from .._models import standardised


class Layout(NamedTuple):
    """Of p terms, followed by the constant, p, and by a column of zeros that pads a support, p + 1.

    A unit is what s counts: a column of the user's, with all its terms. Its number is that of its first term.
    """

    unit: np.ndarray  # (p + 2,); that of the padding for the terms that are always in
    one_hot: np.ndarray  # (p,)
    always: np.ndarray  # the constant, and then the free terms
    lengths: np.ndarray  # (p + 2,) how many terms the unit of that number has

    @classmethod
    def of(cls, source: np.ndarray, one_hot: np.ndarray, free: list[int]) -> "Layout":
        """`source` (p,) is the user's column behind each term, in rising order."""
        p, is_free = len(source), np.isin(source, free)
        unit = np.append(np.where(is_free, p + 1, np.searchsorted(source, source)), [p + 1] * 2)
        return cls(unit, one_hot, np.append(p, np.flatnonzero(is_free)), np.append(np.bincount(unit)[:-1], 0))

    @property
    def padding(self) -> int:
        return len(self.unit) - 1


class Designs:
    """Rows of no weight bring the folds to one length."""

    def __init__(self, X: Any, y: np.ndarray, weights: np.ndarray, layout: Layout) -> None:
        """From all rows, their targets (rows, outputs), and their weights in each fold."""
        kept = [np.flatnonzero(each) for each in weights]
        self.layout, self.shares = layout, np.zeros((len(kept), max(map(len, kept))))
        self.targets, parts = np.zeros((*self.shares.shape, y.shape[1])), []
        for fold, own in enumerate(kept):
            shares = weights[fold, own] / weights[fold, own].sum()
            self.shares[fold, : len(own)], self.targets[fold, : len(own)] = shares, y[own]
            parts.append(standardised(X[own], shares, layout.one_hot))
        self._matrices, self.centres, self.scales = zip(*parts)

    def columns(self, pool: np.ndarray) -> np.ndarray:
        """(folds, terms, rows), for terms in rising order that end with the constant and the padding."""
        terms, table = pool[:-2], np.zeros((len(self.shares), len(pool), self.shares.shape[1]))
        for own, matrix, centre, scale in zip(table, self._matrices, self.centres, self.scales):
            part = matrix if len(terms) == matrix.shape[1] else matrix[:, terms]
            part = part if isinstance(part, np.ndarray) else part.toarray() - (centre / scale)[terms]
            own[:-2, : len(part)], own[-2] = part.T, 1
        return table

    def promise(self, residuals: np.ndarray) -> np.ndarray:
        """(p, k) the squared slopes of the first fold's terms, for weighted residuals (k, outputs, rows) of sum 0."""
        matrix, one_hot = self._matrices[0], self.layout.one_hot
        squares = (matrix.T @ residuals.reshape(-1, residuals.shape[2]).T).reshape(-1, *residuals.shape[:2]) ** 2
        if one_hot.any():  # those are not scaled
            share = (matrix.T @ self.shares[0]) * one_hot
            squares /= np.where(share * (1 - share) > 0, share * (1 - share), 1)[:, None, None]
        return squares.sum(axis=2)
