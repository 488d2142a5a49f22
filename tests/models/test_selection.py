"""Feature selection: every size, weights, sparse and tall data, and pytrees."""

import itertools
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

import jaxmoo
from jaxmoo import problems
from jaxmoo._problem import quick_task_of

DATA = Path(__file__).parents[1] / "data"


def regression(w, data):
    return jnp.mean((data[0] @ w - data[1]) ** 2), w @ w / 2


def regression_front(X, y, s):
    n = X.shape[1]
    return oracles.exact_front(
        np.array([2 * X.T @ X / len(y), np.eye(n)]), np.array([2 * y @ X / len(y), np.zeros(n)]), s, 2000
    ) + [y @ y / len(y), 0]


@pytest.mark.parametrize("seed", range(3))
def test_each_size_equals_enumeration(seed):
    data = oracles.random_data(10, 2, seed, kappa=100)
    fronts = jaxmoo.solve_sizes(jaxmoo.Problem(oracles.quadratics, 10, 5, args=data), seed=seed)
    assert list(fronts) == [1, 2, 3, 4, 5]
    for s, front in fronts.items():
        assert front.status == "converged" and np.count_nonzero(front.x, axis=1).max() == s
        oracles.assert_on_target(front.f, oracles.exact_front(*data, s))


def test_sizes_that_are_forbidden_stopped_saved_and_shown(tmp_path):
    problem = oracles.small_problem(bounds=(0, 0.4), total=1)
    fronts = jaxmoo.solve_sizes(problem, range(1, 6), points=20, checkpoint=tmp_path / "run.npz")
    again = jaxmoo.solve_sizes(problem, range(1, 6), points=20, checkpoint=tmp_path / "run.npz", time_limit=0)
    fronts.save(tmp_path / "sizes.npz")
    for other in again, jaxmoo.load(tmp_path / "sizes.npz"):
        assert {s: front.x.tolist() for s, front in other.items()} == {s: fronts[s].x.tolist() for s in (3, 4, 5)}
    assert fronts.to_frame()["s"].tolist() == [s for s in fronts for _ in fronts[s]]
    assert [text.get_text() for text in fronts.plot().get_legend().get_texts()] == ["s = 3", "s = 4", "s = 5"]
    assert {front.status for front in jaxmoo.solve_sizes(problem, [3, 4], time_limit=0).values()} == {"time_limit"}
    with pytest.raises(ValueError, match="conflict"):
        jaxmoo.solve_sizes(problem, [1, 2])


def test_files_of_each_version_open():
    front, fronts = jaxmoo.load(DATA / "front-v2.npz"), jaxmoo.load(DATA / "sizes-v1.npz")
    for each in front, fronts[1]:
        assert (each.maximize, each.f.tolist(), each[0].tree["w"].tolist()) == ((1,), [[1, 4]], [[0, 0.5]])


def test_replace_validates_and_keeps_the_rest():
    train, test = oracles.random_data(10, 2, 0), oracles.random_data(10, 2, 1)
    problem, x = oracles.small_problem(bounds=(-1, 1), maximize=1), np.eye(10)[3]
    np.testing.assert_allclose(problem.replace(args=test).evaluate(x), oracles.quadratics(x, test))
    np.testing.assert_allclose(problem.replace(s=4).evaluate(x), oracles.quadratics(x, train))
    assert (problem.s, problem.replace(s=4).s, problem.replace(args=test).maximize) == (3, 4, (1,))
    with pytest.raises(TypeError, match="'size'"):
        problem.replace(size=2)


@pytest.mark.parametrize("noise", [1.0, 1e-9])
def test_tall_data_are_condensed_without_losing_digits(noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 8)) * np.geomspace(0.1, 10, 8)
    y = X[:, :3] @ [5, -2, 1] + noise * rng.normal(size=3000)
    problem = jaxmoo.Problem(regression, 8, 3, args=(X, y))
    assert quick_task_of(problem).program.cost()[0] < 3000
    front = jaxmoo.solve(problem)
    oracles.assert_on_target(front.f, regression_front(X, y, 3))
    assert front.f[0, 0] == pytest.approx(np.linalg.lstsq(X[:, :3], y)[1][0] / 3000, rel=1e-4, abs=0)


def test_sparse_args_with_full_and_empty_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40)) * (rng.random((200, 40)) < np.append([1, 0.2, 0.2], np.linspace(0.02, 0, 37)))
    y = X[:, [0, 1, 5]] @ [0.3, 1, 5] + 0.1 * rng.normal(size=200)
    problem = jaxmoo.Problem(regression, 40, 2, args=(sparse.csr_matrix(X), y))
    front = jaxmoo.solve(pickle.loads(pickle.dumps(problem)))
    np.testing.assert_allclose(front.f[:, 0], ((front.x @ X.T - y) ** 2).mean(axis=1), rtol=1e-12)
    pairs = (X[:, list(pair)] for pair in itertools.combinations(range(40), 2))
    assert front.f[0, 0] == pytest.approx(min(((own @ np.linalg.lstsq(own, y)[0] - y) ** 2).mean() for own in pairs))


@pytest.mark.parametrize("build", [problems.least_squares, problems.logistic])
def test_weights_repeat_rows_and_sparse_data_change_nothing(build):
    rng = np.random.default_rng(0)
    X, y, counts = rng.normal(size=(20, 4)) * (rng.random((20, 4)) < 0.5), np.arange(20) % 3, rng.integers(0, 4, 20)
    X[:, 3] = 7
    repeated = build(X.repeat(counts, axis=0), y.repeat(counts), 2, intercept=True)
    x = rng.normal(size=repeated.n)
    for data in X, sparse.csc_array(X):
        np.testing.assert_allclose(build(data, y, 2, intercept=True, weights=counts).evaluate(x), repeated.evaluate(x))
    with pytest.raises(ValueError, match="negative"):
        build(X, y, 2, weights=counts - 1)


@pytest.mark.filterwarnings("error")
def test_a_softmax_on_separable_classes_keeps_its_digits_and_stays_near():
    X = 3 * np.random.RandomState(0).uniform(size=(10, 3))
    front = jaxmoo.solve(jaxmoo.problems.logistic(X, X[:, 0].astype(int), 2, intercept=True))
    assert front.status == "converged" and 0 < front.f[0, 0] < 1e-6 and np.abs(front.x).max() < 1e4
    each_its_own = jaxmoo.problems.logistic(np.eye(3), [0, 1, 2], 3, standardize=False)
    assert each_its_own.evaluate(50 * np.eye(3).ravel())[0] == pytest.approx(2 * np.exp(-50), rel=1e-9, abs=0)


def test_a_softmax_counts_features_and_keeps_free_columns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(3, 2, size=(90, 4)), columns=[*"abcd"])
    y = np.argmax(np.outer(X["c"] - 3, [-1, 0, 1]) + rng.gumbel(size=(90, 3)), axis=1)
    problem = problems.logistic(X, y, 1, intercept=True, free="a")
    best = jaxmoo.solve(problem, points=10)[0]
    model = pd.DataFrame(problem.coefficients(best))
    assert list(model.index) == ["a", "c", "intercept"]
    reference = LogisticRegression(C=1e12, tol=1e-10).fit(X[["a", "c"]], y).predict_proba(X[["a", "c"]])
    np.testing.assert_allclose(
        special.softmax(X.assign(intercept=1)[model.index] @ model, axis=1), reference, atol=1e-4
    )


def test_variables_as_a_pytree(tmp_path):
    wanted = {"b": np.array(-3.0), "layer": (np.array([[1.0, 5], [2, -4]]), np.array([0.5]))}

    def distance(p):
        return (p["b"] - wanted["b"]) ** 2 + sum(jnp.sum((a - b) ** 2) for a, b in zip(p["layer"], wanted["layer"]))

    limits = {"bounds": (-2, {"b": 9, "layer": (4, 9)}), "free": {"b": True, "layer": False}}
    problem = jaxmoo.Problem(distance, wanted, 2, **limits)
    front = jaxmoo.solve(problem)
    front.save(tmp_path / "front.npz")
    for point in front[0], jaxmoo.load(tmp_path / "front.npz")[0]:
        assert point.nonzero == pytest.approx({"b": -2, "layer.0[0, 1]": 4, "layer.0[1, 1]": -2})
        assert point.tree["layer"][0].tolist() == [[0, 4], [0, -2]] and problem.evaluate(point.tree) == point.f


def test_several_targets_share_one_support():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 5)), columns=[*"abcde"])
    table = table.assign(up=2 * table["b"] + 1, down=table["b"] - 3 * table["d"])
    problem = problems.least_squares(table, ["up", "down"], 2, intercept=True)
    same = problems.least_squares(table[[*"abcde"]].to_numpy(), table[["up", "down"]].to_numpy(), 2, intercept=True)
    for each in problem, same:
        assert each.evaluate(np.zeros(12))[0] == pytest.approx((table[["up", "down"]] ** 2).mean().mean())
    model = pd.DataFrame(problem.coefficients(jaxmoo.solve(problem, points=10)[0])).fillna(0)
    np.testing.assert_allclose(model.loc[["b", "d", "intercept"], ["up", "down"]], [[2, 1], [0, -3], [1, 0]], atol=1e-6)
    with pytest.raises(ValueError, match="one label for each"):
        problems.logistic(table[[*"abcde"]], table[["up", "down"]] > 0, 2)
