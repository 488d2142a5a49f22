"""scikit-learn estimators that choose a few features, and how much to shrink them, by cross-validation."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ._calls import sketch_sizes, solve_sizes
from ._common import public, require
from ._inputs import checks, distinct
from ._models import LinearProblem, in_original_units, least_squares, logistic
from ._results import Front, Sizes

require("sklearn", "jaxmoo.estimators", "scikit-learn")

from scipy import sparse, special  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.model_selection import KFold, StratifiedKFold, check_cv  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseClassifier", "SparseRegressor"]

_PENALTIES = np.append(np.geomspace(10, 1e-4, 16), 0)  # on ½‖w‖², for standardised columns
_POINTS = 100  # on each front: enough that every penalty finds its own
_LEAST_ROWS = 64
_NEVER = -1e30  # a score
_SMALL_TABLE = 100_000  # entries, up to which sparse data are not worth keeping sparse


def _merged(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Each distinct row once, in one order, so that a repeated row and a weight give the very same search."""
    X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
    if sparse.issparse(X) or X.size > _SMALL_TABLE:
        return X, y, weights
    _, first, which = np.unique(np.column_stack([X, y]), axis=0, return_index=True, return_inverse=True)
    return X[first], y[first], np.bincount(which.ravel(), weights)


class _SparseModel(SelectorMixin, BaseEstimator):
    def __init__(self, s: int = 10, *, cv: Any = 5, free: Any = None, random_state: Any = 0) -> None:
        self.s = s
        self.cv = cv
        self.free = free
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _problem(self, X: Any, y: np.ndarray, s: int, **options: Any) -> LinearProblem:
        raise NotImplementedError

    def _losses(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(rows,) from scores (rows, outputs)."""
        raise NotImplementedError

    def _free_indices(self) -> list[int]:
        names, count = list(getattr(self, "feature_names_in_", ())), self.n_features_in_
        chosen = set()
        for item in checks.listed(self.free):
            is_index = isinstance(item, numbers.Integral) and -count <= int(item) < count
            if not (is_index or (isinstance(item, str) and item in names)):
                raise ValueError(f"free has {item!r}, which is neither the name nor the index of a column of X.")
            chosen.add(names.index(item) if isinstance(item, str) else int(item) % count)
        return sorted(chosen)

    def _fronts(
        self, solver: Callable[..., Sizes], X: Any, y: np.ndarray, weights: np.ndarray, rows: int, seed: int
    ) -> tuple[LinearProblem, Sizes]:
        """Rows of no weight bring every fold to one shape, so that all share their kernels."""
        (X, y, weights), free = _merged(X, y, weights), self._free_indices()
        if not sparse.issparse(X):
            X = X[np.minimum(np.arange(rows), len(y) - 1)]
        else:
            X = sparse.vstack([X, sparse.csr_array((rows - len(y), X.shape[1]))], "csr")
        y, weights = np.resize(y, rows), np.pad(weights, (0, rows - len(y)))
        s = min(checks.whole(self.s, "s", 1), max(X.shape[1] - len(free), 1))
        problem = self._problem(X, y, s, weights=weights, free=free)
        if hasattr(self, "feature_names_in_"):
            labels = {f"x{i}": name for i, name in enumerate(self.feature_names_in_) if name != "intercept"}
            parts = (name.partition(" | ") for name in problem.names or ())
            problem = problem.replace(names=distinct(labels.get(a, a) + b + c for a, b, c in parts))
        fronts = solver(problem, points=_POINTS, seed=seed, progress=False)
        if any(front.status == "interrupted" for front in fronts.values()):
            raise KeyboardInterrupt
        return problem, fronts

    def _folds(self, X: Any, y: np.ndarray, weights: np.ndarray, seed: int) -> list[Any]:
        """Those whose training rows have every class. Data too small for `cv` folds get fewer."""
        if self.cv is None:
            return []
        if isinstance(self.cv, numbers.Integral):
            most = np.bincount(y).max() if is_classifier(self) else len(y)
            if (count := min(checks.whole(self.cv, "cv", 2), most)) < 2:
                return []
            splitter = (StratifiedKFold if is_classifier(self) else KFold)(count, shuffle=True, random_state=seed)
        else:
            splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        folds = [(a, b) for a, b in splitter.split(X, y) if weights[a].any() and weights[b].any()]
        classes = len(np.unique(y[weights > 0]))
        return [(a, b) for a, b in folds if not is_classifier(self) or len(np.unique(y[a][weights[a] > 0])) == classes]

    def _select(self, X: Any, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and constants of the best size and penalty, fitted on all rows."""
        weights = _checked_weights(sample_weight, len(y))
        X = X.toarray() if sparse.issparse(X) and X.shape[0] * X.shape[1] <= _SMALL_TABLE else X
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        count = len(_merged(X, y, weights)[1])
        step = max(_LEAST_ROWS, 1 << count.bit_length() >> 3)
        rows, errors = -(-count // step) * step, 0.0
        for train, test in self._folds(X, y, weights, seed):
            own = len(_merged(X[train], y[train], weights[train])[1])
            problem, fronts = self._fronts(sketch_sizes, X[train], y[train], weights[train], max(rows, own), seed)
            held_X, held_y, held_weights = _merged(X[test], y[test], weights[test])
            models = (
                [in_original_units(problem, _point(front, each)) for each in _PENALTIES] for front in fronts.values()
            )
            errors += np.array(
                [[held_weights @ self._losses(held_X @ a.T + b, held_y) for a, b in row] for row in models]
            )
        problem, self.fronts_ = self._fronts(solve_sizes, X, y, weights, rows, seed)
        size, penalty = np.unravel_index(np.argmin(errors), np.shape(errors)) if np.ndim(errors) else (-1, -1)
        self.s_ = list(self.fronts_)[size]
        return in_original_units(problem, _point(self.fronts_[self.s_], _PENALTIES[penalty]))

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        mask = np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0
        mask[self._free_indices()] = True
        return mask


def _checked_weights(given: Any, rows: int) -> np.ndarray:
    weights = np.ones(rows) if given is None else np.asarray(given, float)
    weights = np.full(rows, weights) if not weights.ndim else weights
    if weights.shape != (rows,) or not np.isfinite(weights).all():
        raise ValueError(f"sample_weight must be {rows} finite numbers, without NaN; got shape {weights.shape}.")
    if (weights < 0).any():
        raise ValueError("sample_weight has negative weights. Give weights of 0 or more.")
    if not weights.any():
        raise ValueError("All sample weights are zero. sample_weight must contain at least one non-zero number.")
    return weights


def _point(front: Front, penalty: float) -> np.ndarray:
    return front[int(np.argmin(front.f @ [1, penalty]))].x


class SparseRegressor(RegressorMixin, _SparseModel):
    """Linear regression with an intercept on at most `s` features.

    Cross-validation picks the size, and the point on its front, as a ridge penalty. Each fold is standardised and
    searched on its training rows alone.

    Args:
        s: The most features.
        cv: A number of shuffled folds, or any scikit-learn splitter. None takes the least training loss at `s`.
        free: Names or indices of columns that are always in, and that `s` does not count.
        random_state: Fixes the folds and the search.

    Attributes:
        coef_, intercept_: In the data's own units.
        s_: The size that was chosen.
        fronts_: The `Sizes` on all rows, in standardised units.

    Example:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(40, 6))
        >>> SparseRegressor(2, cv=None).fit(X, 3 * X[:, 1] - X[:, 4] + 5).coef_.round(6)
        array([ 0.,  3.,  0.,  0., -1.,  0.])
    """

    @public
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features, and fit them."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        (self.coef_,), (self.intercept_,) = self._select(X, y.astype(float), sample_weight)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values."""
        return self._scores(X)

    def _problem(self, X: Any, y: np.ndarray, s: int, **options: Any) -> LinearProblem:
        return least_squares(X, y, s, intercept=True, **options)

    def _losses(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (scores[:, 0] - y) ** 2


class SparseClassifier(ClassifierMixin, _SparseModel):
    """Logistic regression, or a softmax, on at most `s` features. It is chosen by held-out log loss.

    The arguments and attributes are those of `SparseRegressor`, with `classes_`. `coef_` has one row for two
    classes, and otherwise one for each.

    Example:
        >>> import numpy as np
        >>> X, noise = np.split(np.random.default_rng(0).normal(size=(60, 7)), [6], axis=1)
        >>> SparseClassifier(1, cv=None).fit(X, 3 * X[:, 2] > noise[:, 0]).get_support(indices=True)
        array([2])
    """

    @public
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the features, and fit them."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self._present = np.unique(codes[_checked_weights(sample_weight, len(y)) > 0])
        if len(self._present) < 2:
            raise ValueError(
                f"y has only one class that has weight, {self.classes_[self._present[0]]}. Give at least 2 classes."
            )
        self.coef_, self.intercept_ = self._select(X, codes, sample_weight)
        if len(self._present) < len(self.classes_):  # a class whose rows have no weight is never predicted
            slopes, constants = np.zeros((len(self.classes_), X.shape[1])), np.full(len(self.classes_), _NEVER)
            constants[self._present], own = 0, self._present[-len(self.coef_) :]
            slopes[own], constants[own] = self.coef_, self.intercept_
            self.coef_, self.intercept_ = slopes, constants
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class, or with more than two a score for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability."""
        return special.softmax(_for_each_class(self._scores(X)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        likeliest = _for_each_class(self._scores(X)).argmax(axis=1)
        return self.classes_[likeliest]

    def _problem(self, X: Any, y: np.ndarray, s: int, **options: Any) -> LinearProblem:
        return logistic(X, y, s, intercept=True, **options)

    def _losses(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -special.log_softmax(_for_each_class(scores), axis=1)[
            np.arange(len(y)), np.searchsorted(self._present, y)
        ]


def _for_each_class(scores: np.ndarray) -> np.ndarray:
    return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores
