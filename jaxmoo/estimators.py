"""scikit-learn estimators that choose a few features, and how much to shrink them, by cross-validation."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from ._common import public, require, warn
from ._inputs import checks, tables
from ._models import by_index, target_names
from ._results import Sizes

require("sklearn", "jaxmoo.estimators", "scikit-learn")

from scipy import special  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state, check_X_y, column_or_1d  # noqa: E402
from sklearn.utils.class_weight import compute_class_weight  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from ._selection import Layout, Rows, Terms, choose, splits  # noqa: E402

__all__ = ["SparseClassifier", "SparseRegressor"]

_NEVER = -1e30  # a score


def _matched(X: Any, **given: Any) -> list[Any]:
    """Each argument in the order of the rows of X, where both have an index."""
    if not hasattr(X, "iloc") or (table := tables.read(X)) is None:
        return list(given.values())
    matched = [by_index(values, table, name) for name, values in given.items()]
    for (name, values), own in zip(given.items(), matched):
        if own is not values:
            warn(f"The index of {name} differs from that of X, and was matched to it. {name}.to_numpy() goes by place.")
    return matched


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


class _SparseModel(SelectorMixin, BaseEstimator):
    coef_: np.ndarray
    intercept_: Any
    __metadata_request__fit: ClassVar = {"groups": True}  # or routing would split groups that an outer search keeps

    def __init__(self, s: int = 10, *, cv: Any = 5, free: Any = None, random_state: Any = 0) -> None:
        self.s = s
        self.cv = cv
        self.free = free
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
        """The terms of X and the targets, as numbers."""
        self._terms = Terms.of(X)
        if self._terms is None:
            return validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, **options)
        return check_X_y(self._terms.encoded(self._framed(X, reset=True)), y, estimator=self, **options)

    def _framed(self, X: Any, reset: bool = False) -> Any:
        """X with its names checked and its types as they are. A lazy frame is collected."""
        X = X if (table := tables.read(X)) is None else table.native
        validate_data(self, X, skip_check_array=True, reset=reset)
        return X

    def _free_columns(self) -> list[int]:
        names, count = list(getattr(self, "feature_names_in_", ())), self.n_features_in_
        free = self.free
        labelled = isinstance(free, Mapping) or getattr(getattr(free, "index", None), "inferred_type", "") == "string"
        if labelled and all(isinstance(chosen, bool | np.bool_) for _, chosen in free.items()):
            free = [name for name, chosen in free.items() if chosen]
        items = checks.listed(tables.plain(free))
        if any(isinstance(item, bool | np.bool_) for item in items):
            if len(items) != count or not all(isinstance(item, bool | np.bool_) for item in items):
                raise ValueError(f"free, as a mask, must have one boolean for each of the {count} columns of X.")
            return np.flatnonzero(items).tolist()
        for item in items:
            is_index = isinstance(item, numbers.Integral) and -count <= int(item) < count
            if not (is_index or (isinstance(item, str) and item in names)):
                raise ValueError(f"free has {item!r}, which is neither the name nor the index of a column of X.")
        return sorted({names.index(item) if isinstance(item, str) else int(item) % count for item in items})

    def _source(self) -> np.ndarray:
        """The column behind each term."""
        return np.arange(self.n_features_in_) if self._terms is None else self._terms.source()

    def _select(
        self,
        X: Any,
        y: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
        groups: Any,
        outputs: Sequence[Any] | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and constants of the best size and penalty. The splitter sees y, and the loss `targets`."""
        free, source, count, classes = self._free_columns(), self._source(), self.n_features_in_, is_classifier(self)
        most = min(checks.whole(self.s, "s", 1), max(count - len(free), 1))
        if groups is not None and len(groups) != len(y):
            raise ValueError(f"groups must have one label for each of the {len(y)} rows; got {len(groups)}.")
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        data = Rows.of(X, targets, weights, splits(self.cv, X, y, weights, groups, classes, seed))
        layout = Layout.of(source, np.isin(source, list(self._terms.levels) if self._terms else []), free)
        self.s_, slopes, constants, self._fronts = choose(data, layout, most, classes, np.random.default_rng(seed))
        labels = list(getattr(self, "feature_names_in_", (f"x{i}" for i in range(count))))
        self.terms_ = np.array(labels if self._terms is None else self._terms.names(labels), object)
        self._outputs = outputs
        self.__dict__.pop("fronts_", None)
        return slopes, constants

    @functools.cached_property
    def fronts_(self) -> Sizes:
        return self._fronts.sizes(self.terms_.tolist(), self._outputs)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        if self._terms is None:
            X = validate_data(self, X, accept_sparse="csr", reset=False)
        else:
            X = self._terms.encoded(self._framed(X))
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def transform(self, X: Any) -> Any:
        """The selected columns. A frame with text or categories stays a frame, so that each keeps its type."""
        check_is_fitted(self)
        if self._terms is None or (table := tables.read(X)) is None:
            return super().transform(X)
        X, places = self._framed(table.native), self.get_support(indices=True).tolist()
        return X.iloc[:, places] if hasattr(X, "iloc") else X.select([table.headers[place] for place in places])

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        mask = np.bincount(self._source(), np.atleast_2d(self.coef_).any(axis=0)) > 0
        mask[self._free_columns()] = True
        return mask


class SparseRegressor(RegressorMixin, _SparseModel):
    """Linear regression with an intercept on at most `s` features.

    Cross-validation picks the size and a ridge penalty. Each fold is standardised and searched on its training rows
    alone. A text or categorical column is one feature, and several targets share their features.

    Args:
        s: The most features.
        cv: A number of shuffled folds, or any scikit-learn splitter. None takes the least training loss at `s`.
        free: Names, indices or a mask of the columns that are always in, and that `s` does not count.
        random_state: Fixes the folds and the search.

    Attributes:
        coef_, intercept_: In the data's own units. With k targets, `coef_` is (k, terms).
        terms_: The names of the last axis of `coef_`: a column's, or "column=level".
        s_: The size that was chosen.
        fronts_: The `Sizes` on all rows, in standardised units.

    Example:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(40, 6))
        >>> SparseRegressor(2, cv=None).fit(X, 3 * X[:, 1] - X[:, 4] + 5).coef_.round(6)
        array([ 0.,  3.,  0.,  0., -1.,  0.])
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @public
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the features, and fit them. No one of the `groups` is split between folds."""
        given, sample_weight, groups = _matched(X, y=y, sample_weight=sample_weight, groups=groups)
        X, y = self._read(X, given, multi_output=True)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        several = y.ndim == 2 and y.shape[1] > 1
        y, outputs = (y, target_names(given, y.shape[1])) if several else (column_or_1d(y, warn=True), None)
        weights = _checked_weights(sample_weight, len(y))
        slopes, constants = self._select(X, y, y.reshape(len(y), -1), weights, groups, outputs)
        self.coef_, self.intercept_ = (slopes, constants) if several else (slopes[0], constants[0])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted values."""
        return self._scores(X)

    @public
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², with rows matched as in `fit`."""
        return super().score(X, *_matched(X, y=y, sample_weight=sample_weight))


class SparseClassifier(ClassifierMixin, _SparseModel):
    """Logistic regression, or a softmax, on at most `s` features. It is chosen by held-out log loss.

    The arguments and attributes are those of `SparseRegressor`, with `classes_`. `coef_` has one row for two
    classes, and otherwise one for each.

    Args:
        class_weight: "balanced", or a mapping from classes to their weights. It multiplies `sample_weight`.

    Example:
        >>> import numpy as np
        >>> X, noise = np.split(np.random.default_rng(0).normal(size=(60, 7)), [6], axis=1)
        >>> SparseClassifier(1, cv=None).fit(X, 3 * X[:, 2] > noise[:, 0]).get_support(indices=True)
        array([2])
    """

    def __init__(
        self, s: int = 10, *, cv: Any = 5, free: Any = None, random_state: Any = 0, class_weight: Any = None
    ) -> None:
        super().__init__(s, cv=cv, free=free, random_state=random_state)
        self.class_weight = class_weight

    def _weights(self, y: np.ndarray, codes: np.ndarray, sample_weight: Any) -> np.ndarray:
        weights = _checked_weights(sample_weight, len(y))
        if isinstance(self.class_weight, Mapping):
            factors = compute_class_weight(dict(self.class_weight), classes=self.classes_, y=y)
            if not (np.isfinite(factors) & (factors >= 0)).all():
                raise ValueError(f"class_weight must hold finite weights of 0 or more; got {self.class_weight!r}.")
            return _checked_weights(weights * factors[codes], len(y))
        if self.class_weight is None:
            return weights
        checks.one_of(self.class_weight, "class_weight, unless it is a mapping,", ("balanced",))
        totals = np.bincount(codes, weights)
        return weights / np.where(totals > 0, totals, 1)[codes]

    @public
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the features, and fit them. No one of the `groups` is split between folds."""
        y, sample_weight, groups = _matched(X, y=y, sample_weight=sample_weight, groups=groups)
        X, y = self._read(X, y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = self._weights(y, codes, sample_weight)
        if len(present := np.unique(codes[weights > 0])) < 2:
            raise ValueError(
                f"y has only one class that has weight, {self.classes_[present[0]]}. Give at least 2 classes."
            )
        own, outputs = (present[1:], None) if len(present) == 2 else (present, present.tolist())
        self.coef_, self.intercept_ = self._select(X, codes, 1.0 * (codes[:, None] == own), weights, groups, outputs)
        if len(present) < len(self.classes_):  # a class whose rows have no weight is never predicted
            slopes, constants = np.zeros((len(self.classes_), X.shape[1])), np.full(len(self.classes_), _NEVER)
            constants[present] = 0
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

    @public
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, with rows matched as in `fit`."""
        return super().score(X, *_matched(X, y=y, sample_weight=sample_weight))


def _for_each_class(scores: np.ndarray) -> np.ndarray:
    return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores
