"""From a splitter to each fold's weights. No fold is left out without a word."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import model_selection

from .._common import warn
from .._inputs import checks, listing

_SMALL_TABLE = 100_000  # entries, up to which sparse data are made dense and equal rows are merged


class Rows(NamedTuple):
    """The rows that have weight. Equal ones are merged and sorted, so a repeated row and a weight give one search."""

    X: Any
    y: np.ndarray  # (rows, outputs)
    weights: np.ndarray  # (rows,)
    training: np.ndarray  # (folds, rows)
    held_out: np.ndarray  # (folds, rows)

    @classmethod
    def of(cls, X: Any, y: np.ndarray, weights: np.ndarray, folds: list[tuple[np.ndarray, np.ndarray]]) -> "Rows":
        kept, place = np.flatnonzero(weights), np.zeros(len(y), int)
        if X.shape[0] * X.shape[1] > _SMALL_TABLE:
            place[kept] = np.arange(len(kept))
        else:
            X = X.toarray() if sparse.issparse(X) else X
            table = np.ascontiguousarray(np.hstack([X, y])[kept] + 0.0)
            _, first, place[kept] = np.unique(
                table.view(f"V{table[0].nbytes}")[:, 0], return_index=True, return_inverse=True
            )
            kept = kept[first]

        def summed(chosen: Any) -> np.ndarray:
            return np.bincount(place[chosen], weights[chosen], len(kept))

        sides = (np.reshape([summed(fold[side]) for fold in folds], (len(folds), len(kept))) for side in (0, 1))
        return cls(X[kept], y[kept], summed(slice(None)), *sides)


def _splitter(cv: Any, y: np.ndarray, groups: Any, classes: bool, seed: int) -> Any:
    """Data too small for `cv` folds get fewer; None if they allow no two."""
    if not isinstance(cv, numbers.Integral):
        return model_selection.check_cv(cv, y, classifier=classes)
    count = min(checks.whole(cv, "cv", 2), np.bincount(y).max() if classes else len(y))
    if groups is None:
        kind = model_selection.StratifiedKFold if classes else model_selection.KFold
    else:
        if (count := min(count, len(np.unique(groups)))) < 2:
            raise ValueError("groups has too few groups to split into folds. Give at least 2, or cv=None.")
        kind = model_selection.StratifiedGroupKFold if classes else model_selection.GroupKFold
    return kind(count, shuffle=True, random_state=seed) if count > 1 else None


def splits(
    cv: Any, X: Any, y: np.ndarray, weights: np.ndarray, groups: Any, classes: bool, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each fold's training and held-out rows. A held-out row of a class that its fold never saw is not scored."""
    if cv is None:
        return []
    if (splitter := _splitter(cv, y, groups, classes, seed)) is None:
        warn(
            f"There are too few samples for cv={cv} folds, so the model was not validated. Pass cv=None to allow that."
        )
        return []
    folds, useless, rows = [], [], np.arange(len(y))
    for number, parts in enumerate(splitter.split(X, y, groups)):
        train, test = (own[weights[own] > 0] for own in (rows[part] if len(part) else rows[:0] for part in parts))
        seen = np.unique(y[train]) if classes else train
        test = test[np.isin(y[test], seen)] if classes else test
        if len(test) and len(seen) > classes:
            folds.append((train, test))
        else:
            useless.append(number)
    if not folds and not useless:
        raise ValueError("cv gave no folds. A generator is used up by one fit: pass a list of folds, or a splitter.")
    lack = "rows with weight to train on, or to hold out" + ", of classes that both sides have" * classes
    if not folds:
        raise ValueError(f"No fold of cv can validate a model: each lacks {lack}. Shuffle or stratify the folds.")
    if useless:
        warn(f"Left out of the validation: fold {listing(useless)} of cv, for lack of {lack}.")
    return folds
