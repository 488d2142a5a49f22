"""The estimators, against enumeration, scikit-learn's own models, and `solve`."""

import itertools
import pickle
import warnings

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_estimator

import jaxmoo
from jaxmoo import estimators
from jaxmoo._engine.devices import Placement
from jaxmoo._selection.paths import PENALTIES
from jaxmoo.estimators import SparseClassifier, SparseRegressor

pytestmark = pytest.mark.filterwarnings("error")


def correlated(seed, rows=40, n=12, noise=0.3):
    """Columns near a space of three dimensions, and a target that leans on their differences."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, n)) + 0.1 * rng.normal(size=(rows, n))
    return X, X @ rng.normal(size=n) + noise * rng.normal(size=rows)


def plain(rows=60, n=6):
    rng = np.random.default_rng(0)
    X = rng.normal(5, 3, size=(rows, n))
    return X, 2 * X[:, 1] - X[:, 4] + 7 + 0.1 * rng.normal(size=rows)


def least_error(blocks, y, s):
    """Over every s of the blocks of columns, with an intercept."""
    designs = (np.column_stack([np.ones(len(y)), *some]) for some in itertools.combinations(blocks, s))
    return min(np.mean((own @ np.linalg.lstsq(own, y)[0] - y) ** 2) for own in designs)


@pytest.mark.parametrize("seed", range(12))
def test_without_folds_the_regressor_equals_enumeration(seed):
    (X, y), s = correlated(seed), 2 + seed % 4
    y = y if seed % 3 else np.column_stack([y, correlated(seed + 50)[1]])
    error = np.mean((SparseRegressor(s, cv=None).fit(X, y).predict(X) - y) ** 2)
    assert error == pytest.approx(least_error(X.T, y, s), rel=1e-9)


def test_validation_equals_a_loop_over_folds_sizes_and_penalties():
    rng = np.random.default_rng(1)
    X, folds = rng.normal(size=(30, 4)) * [1, 10, 0.1, 1], KFold(3)
    y = X @ [1, 0.05, 0, 0] + rng.normal(size=30)

    def best(X, y, s, penalty):
        Z, alpha = StandardScaler().fit(X), len(y) * penalty / 2
        U = Z.transform(X)
        fits = [(list(own), Ridge(alpha).fit(U[:, own], y)) for own in itertools.combinations(range(4), s)]
        own, model = min(
            fits, key=lambda f: np.sum((f[1].predict(U[:, f[0]]) - y) ** 2) + alpha * np.sum(f[1].coef_ ** 2)
        )
        return lambda X: model.predict(Z.transform(X)[:, own])

    def error(setting):
        return sum(np.sum((best(X[a], y[a], *setting)(X[b]) - y[b]) ** 2) for a, b in folds.split(X))

    setting, model = min(itertools.product((1, 2), PENALTIES), key=error), SparseRegressor(2, cv=folds).fit(X, y)
    assert model.s_ == setting[0] and setting[1] > 0
    np.testing.assert_allclose(model.predict(X), best(X, y, *setting)(X))


@pytest.mark.parametrize("classes", [2, 3])
def test_without_folds_the_classifier_is_the_best_logistic_regression(classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 5)) + rng.normal(size=(120, 1))
    y = np.argmax(X[:, [0, 2, 3][:classes]] + rng.gumbel(size=(120, classes)), axis=1)
    pairs = (X[:, list(pair)] for pair in itertools.combinations(range(5), 2))
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # newer versions rename C
        chances = [LogisticRegression(C=1e12, tol=1e-10).fit(own, y).predict_proba(own) for own in pairs]
    best = max(chances, key=lambda own: np.log(own[np.arange(120), y]).sum())
    np.testing.assert_allclose(SparseClassifier(2, cv=None).fit(X, y).predict_proba(X), best, atol=1e-5)


@pytest.mark.parametrize("classes", [0, 2])
def test_the_fronts_are_those_of_solve(classes):
    X, y = correlated(3, rows=80, n=10, noise=2)
    y = y > np.median(y) if classes else y
    kind, build = (
        (SparseClassifier, jaxmoo.problems.logistic) if classes else (SparseRegressor, jaxmoo.problems.least_squares)
    )
    fronts, problem = kind(4, cv=3).fit(X, y).fronts_, build(X, y, 4, intercept=True)
    assert list(fronts) == [1, 2, 3, 4] and fronts[4].names == problem.names
    for s, front in jaxmoo.solve_sizes(problem, points=200).items():
        assert oracles.quality(fronts[s].f, front.f)[1] <= 0.02
        np.testing.assert_allclose(problem.evaluate(fronts[s].x), fronts[s].f, atol=1e-9)
        oracles.assert_feasible(fronts[s].x, s, free=[10])


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
def test_wide_and_sparse_data_compile_nothing_and_are_not_kept(monkeypatch, kind):
    monkeypatch.setattr(Placement, "lower", None)
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.normal(size=(600, 700)) * (rng.random((600, 700)) < 0.3))
    y = X[:, [3, 400, 650]] @ [4, -4, 4] + 0.3 * rng.normal(size=600)
    y = y > 0 if kind is SparseClassifier else y
    model = kind(3, cv=2).fit(X, y)
    assert model.get_support(indices=True).tolist() == [3, 400, 650]
    np.testing.assert_allclose(kind(3, cv=2).fit(X.toarray(), y).coef_, model.coef_, rtol=1e-6)
    assert len(pickle.dumps(model)) < X.data.nbytes / 10


def test_no_held_out_row_informs_its_fold(monkeypatch):
    (X, y), seen, errors = correlated(0, n=300), [], estimators.choose.__globals__["_errors"]
    monkeypatch.setitem(
        estimators.choose.__globals__, "_errors", lambda *given: seen.append(given[3]) or errors(*given)
    )
    other, folds = np.vstack([X[:30], 1e3 * X[30:] ** 2]), [(np.arange(30), np.arange(30, 40))]
    for data in X, other:
        SparseRegressor(3, cv=folds).fit(data, y)
    np.testing.assert_array_equal(seen[0].index, seen[1].index)
    np.testing.assert_allclose(seen[0].coef, seen[1].coef)


def test_a_targets_mean_and_rounding_errors_select_nothing():
    X, y = plain()
    np.testing.assert_allclose(SparseRegressor(4).fit(X, y + 1e9).coef_, SparseRegressor(4).fit(X, y).coef_, atol=1e-6)
    for cv, shift in itertools.product((None, 3), (0, 1e6)):
        assert SparseRegressor(4, cv=cv).fit(X, X[:, 1] / 3 + shift).get_support(indices=True).tolist() == [1]
    powers = np.linspace(0, 1, 120)[:, None] ** np.arange(1, 11)
    wave = np.sin(6 * powers[:, 0]) + 1e9
    assert SparseRegressor().fit(powers, wave).score(powers, wave) > 0.9999
    assert not SparseRegressor().fit(X, np.full(60, 0.1)).get_support().any()


def test_groups_reach_the_splitter_also_by_routing(monkeypatch):
    (X, y), groups, made, splits = plain(), np.arange(60) // 6, [], estimators.splits
    monkeypatch.setattr(estimators, "splits", lambda *given: made.append((given[4], splits(*given))) or made[-1][1])
    SparseRegressor(2, cv=GroupKFold(3)).fit(X, y, groups=groups)
    SparseClassifier(2, cv=3).fit(X, X[:, 0] + X[:, 3] > 10, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        cross_validate(
            make_pipeline(StandardScaler(), SparseRegressor(2)), X, y, cv=GroupKFold(2), params={"groups": groups}
        )
    assert [len(folds) for _, folds in made] == [3, 3, 5, 5]
    assert not any(np.isin(own[train], own[test]).any() for own, folds in made for train, test in folds)


def test_folds_that_cannot_validate_are_named():
    (X, y), labels = plain(), np.repeat([0, 1, 2], 20)
    model = SparseRegressor(2, cv=KFold(3).split(X)).fit(X, y)
    with pytest.raises(ValueError, match="A generator is used up"):
        model.fit(X, y)
    with pytest.raises(ValueError, match="No fold of cv"):
        SparseClassifier(2, cv=KFold(3)).fit(X, labels)
    with pytest.warns(UserWarning, match="fold 1 of cv"):
        SparseRegressor(2, cv=[(np.arange(40), np.arange(40, 60)), (np.arange(60), [])]).fit(X, y)
    with pytest.raises(ValueError, match="too few groups"):
        SparseRegressor().fit(X, y, groups=np.zeros(60))
    lacking = [(np.r_[0:15, 20:35], np.r_[15:20, 35:60])]
    assert SparseClassifier(2, cv=lacking).fit(X + 9 * labels[:, None] * np.eye(6)[2], labels).get_support()[2]


def shops(library):
    X, _ = plain(90, 5)
    columns = {"a": X[:, 0], "town": np.resize(["Ayr", "Ely", "Rye"], 90), "b": X[:, 1], "shop": np.arange(90) % 5 * 10}
    y = 3.0 * (columns["town"] == "Ely") - 2 * (columns["shop"] == 20) + 0.1 * X[:, 1] + 0.01 * X[:, 2]
    if library is pd:
        return pd.DataFrame(columns).astype({"shop": "category"}), y
    return pl.DataFrame(columns).with_columns(pl.col("shop").cast(pl.String).cast(pl.Categorical)), y


@pytest.mark.parametrize("library", [pd, pl])
def test_a_text_or_categorical_column_is_one_feature(library):
    table, y = shops(library)
    model = SparseRegressor(2, cv=None).fit(table, y)
    assert model.terms_.tolist() == [
        "a",
        "town=Ayr",
        "town=Ely",
        "town=Rye",
        "b",
        *(f"shop={10 * k}" for k in range(5)),
    ]
    assert model.get_feature_names_out().tolist() == ["town", "shop"] and model.transform(table).shape == (90, 2)
    columns = shops(pd)[0]
    blocks = [pd.get_dummies(columns[name]) if name in ("town", "shop") else columns[name] for name in columns]
    assert np.mean((model.predict(table) - y) ** 2) == pytest.approx(least_error(blocks, y, 2))
    assert SparseRegressor(1, free="shop").fit(table, y).get_feature_names_out().tolist() == ["town", "shop"]
    labels = np.array(2 * (columns["town"] == "Ely") + (columns["shop"] == 20))
    assert SparseClassifier(2, cv=3).fit(table, labels).score(table, labels) == 1


def test_transform_keeps_the_types_of_a_frame_even_a_lazy_one():
    table, y = shops(pl)
    model = SparseRegressor(3, cv=None).set_output(transform="polars").fit(table.lazy(), y)
    assert model.transform(table).equals(table.select("town", "b", "shop"))


def test_an_unseen_level_adds_nothing_and_a_gap_is_named():
    table, y = shops(pd)
    model = SparseRegressor(1, cv=None).fit(table, y)
    with pytest.warns(UserWarning, match="'town'.*never saw.*Looe"):
        assert model.predict(table[:1].assign(town="Looe")) == pytest.approx(model.intercept_)
    with pytest.raises(ValueError, match=r"'town'.*gaps"):
        model.fit(table.assign(town=table["town"].where(table.index > 0)), y)
    with pytest.raises(ValueError, match=r"'id'.*identifier"):
        model.fit(table.assign(id=[f"row {k}" for k in range(90)]), y)
    with pytest.warns(UserWarning, match="'b'.*read as numbers"):
        assert "b" in model.fit(table.astype({"b": str}), y).terms_


def test_another_index_is_matched_or_refused():
    (X, y), weights = plain(), np.arange(60.0)
    table, expected = pd.DataFrame(X), SparseRegressor(2).fit(X, y, weights)
    shuffled = [pd.Series(values).sample(frac=1, random_state=0) for values in (y, weights)]
    with pytest.warns(UserWarning, match="index of (y|sample_weight) differs"):
        np.testing.assert_allclose(SparseRegressor(2).fit(table, *shuffled).coef_, expected.coef_)
        assert expected.score(table, shuffled[0]) > 0.99
    with pytest.raises(ValueError, match="index of y does not match"):
        SparseRegressor(2).fit(table, pd.Series(y, index=np.arange(60) + 1))


def test_free_may_be_a_mask():
    (X, y), mask = plain(), np.arange(6) == 5
    table = pd.DataFrame(X, columns=[*"abcdef"])
    for free in mask, mask.tolist(), pd.Series(mask, table.columns)[::-1], "f", [-1]:
        assert SparseRegressor(1, cv=None, free=free).fit(table, y).get_support(indices=True).tolist() == [1, 5]
    every = SparseRegressor(1, cv=None, free=[True] * 6).fit(X, y)
    np.testing.assert_allclose(every.coef_, LinearRegression().fit(X, y).coef_)
    with pytest.raises(ValueError, match="mask"):
        SparseRegressor(free=[True, False]).fit(X, y)


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 4.0}])
def test_class_weights_are_sample_weights(class_weight):
    X, y = plain(100)
    labels = np.where(y + 8 * np.cos(np.arange(100)) > 20, "rare", "usual")
    weighted = SparseClassifier(2).fit(X, labels, compute_sample_weight(class_weight, labels))
    model = SparseClassifier(2, class_weight=class_weight).fit(X, labels)
    np.testing.assert_allclose(model.predict_proba(X), weighted.predict_proba(X), atol=1e-7)
    assert (model.predict(X) == "rare").sum() > (SparseClassifier(2).fit(X, labels).predict(X) == "rare").sum()


def test_several_targets_and_one_column():
    X, y = plain()
    model = SparseRegressor(2).fit(X, pd.DataFrame({"up": y, "down": -X[:, 4]}))
    np.testing.assert_allclose(model.coef_, [[0, 2, 0, 0, -1, 0], [0, 0, 0, 0, -1, 0]], atol=0.02)
    assert model.predict(X).shape == (60, 2) and "x4 | down" in model.fronts_[2][0].nonzero
    with pytest.warns(sklearn.exceptions.DataConversionWarning):
        assert SparseRegressor(2).fit(X, y[:, None]).coef_.shape == (6,)


def test_a_grid_search_finds_the_features_in_a_pipeline():
    X, y = plain()
    X = pd.DataFrame(X, columns=[*"abcdef"])
    model = make_pipeline(StandardScaler().set_output(transform="pandas"), SparseRegressor(cv=3))
    search = GridSearchCV(model, {"sparseregressor__s": [1, 2]}, cv=2, n_jobs=2).fit(X, y)
    assert search.best_estimator_[-1].get_feature_names_out().tolist() == ["b", "e"]
    fitted = SparseRegressor(2, cv=3).fit(X, y)
    np.testing.assert_allclose([*fitted.coef_, fitted.intercept_], [0, 2, 0, 0, -1, 0, 7], atol=0.1)
    assert fitted.s_ == 2 and set(fitted.fronts_[2][0].nonzero) == {"b", "e", "intercept"}
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(X[[*"fedcba"]])


def test_refusals():
    X, y = np.arange(12.0).reshape(6, 2), np.arange(6) % 2
    for arguments, cause in ((X, 0 * y), "one class"), ((X * np.nan, y), "NaN"), ((X, y, y - 0.5), "negative"):
        with pytest.raises(ValueError, match=cause):
            SparseClassifier().fit(*arguments)
    with pytest.raises(ValueError, match="class_weight"):
        SparseClassifier(class_weight="even").fit(X, y)


@pytest.mark.parametrize("kind", [SparseRegressor, SparseClassifier])
def test_scikit_learns_checks_at_the_defaults(kind):
    with warnings.catch_warnings(action="default"):  # its tiny data sets earn warnings, which are no failures
        results = check_estimator(kind(), on_skip=None, on_fail=None)
    failed = {result["check_name"]: result["exception"] for result in results if result["status"] != "passed"}
    assert len(results) > 50 and failed.keys() <= {"check_array_api_input"}, failed  # skipped without SciPy's switch


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_column_is_selected_in_any_unit(form, unit):
    X, y = plain()
    units = np.array([1, unit, 1, 1, 1, 1])
    expected = LinearRegression().fit(X[:, [1, 4]], y).coef_
    model = SparseRegressor(s=2, cv=None).fit(form(X * units), y)
    np.testing.assert_allclose((model.coef_ * units)[[1, 4]], expected)
    problem = jaxmoo.problems.least_squares(form(X * units), y, 2, intercept=True)
    usual = jaxmoo.problems.least_squares(form(X), y, 2, intercept=True)
    np.testing.assert_allclose(problem.evaluate(np.ones(7)), usual.evaluate(np.ones(7)))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_target_whose_squares_do_not_fit_is_refused(unit):
    X, y = plain()
    with pytest.raises(ValueError, match="other units"):
        SparseRegressor(s=2).fit(X, unit * y)
