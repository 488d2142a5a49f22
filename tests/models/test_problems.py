import numpy as np
import pandas as pd
import pytest

from jaxmoo import Front, problems

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def given(monkeypatch):
    """The keywords that the last problem was built with."""
    seen, build = {}, problems.Problem.__init__

    def record(self, *arguments, **options):
        seen.update(options)
        build(self, *arguments, **options)

    monkeypatch.setattr(problems.Problem, "__init__", record)
    return seen


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "age": [20, 30, 40, 70, 55, 35],
            "town": ["b", "a", "c", "a", "b", "b"],
            "flat": [0.1] * 6,
            "smokes": [True, False, True, True, False, False],
            "outcome": ["well", "well", "ill", "ill", "ill", "well"],
        }
    )


def test_quadratic_values():
    Q, c = [[[2, 1], [1, 4]], [[1, 0], [0, 0]]], [[1, 1], [0, -3]]
    assert problems.quadratic(Q, c, 2).evaluate([1.0, 2.0]).tolist() == [8, 6.5]
    assert problems.quadratic(Q[0], c[0], 2).evaluate([1.0, 2.0]).tolist() == [8]


def test_random_quadratic_has_the_condition_number_and_follows_the_seed():
    Q, c = map(np.asarray, problems.random_quadratic(8, 100, 2, seed=1, m=3).args)
    np.testing.assert_allclose(np.linalg.eigvalsh(Q)[:, [0, -1]], [[1, 100]] * 3)
    assert c.shape == (3, 8)
    assert -1 <= c.min() < 0 < c.max() < 1
    assert np.array_equal(problems.random_quadratic(8, 100, 2, seed=1, m=3).args[0], Q)
    assert not np.array_equal(problems.random_quadratic(8, 100, 2, seed=2, m=3).args[0], Q)


@pytest.mark.parametrize("y", [[0, 1], [-1, 1], [False, True], ["no", "yes"], [[2.5], [7.0]]])
def test_logistic_takes_any_two_labels(y):
    values = problems.logistic([[3], [9]], y, 1).evaluate([2.0])
    np.testing.assert_allclose(values, [np.log1p(np.exp(-2)), 2])


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("standardize", [False, True])
def test_coefficients_give_the_loss_on_the_raw_table(table, intercept, standardize):
    problem = problems.logistic(table, "outcome", 3, intercept=intercept, standardize=standardize, positive="ill")
    assert problem.names == ("age", "town=a", "town=b", "town=c", "flat", "smokes", "intercept")[: problem.n]
    x = np.array([0.05, 0, -0.5, 0, 2, 1, 0.3])[: problem.n]
    model = problem.coefficients(Front([range(problem.n)], [x], [[0, 0]], problem.n)[0])
    raw = table.assign(**{"town=b": table.town == "b", "intercept": 1})
    chance = 1 / (1 + np.exp(-sum(value * raw[name] for name, value in model.items())))
    loss = -np.log(np.where(table.outcome == problem.positive, chance, 1 - chance)).mean()
    np.testing.assert_allclose(problem.evaluate(x), [loss, 0.5 * x[:6] @ x[:6]])
    assert list(model) == ["age", "town=b", "flat", "smokes", "intercept"]


def test_numbers_are_standardised_and_levels_are_not(table):
    matrix = np.asarray(problems.logistic(table, "outcome", 2).args[0])
    np.testing.assert_allclose([matrix[:, 0].mean(), matrix[:, 0].std()], [0, 1], atol=1e-12)
    assert matrix[:, 1].tolist() == [0, 1, 0, 1, 0, 0]
    assert not matrix[:, 4].any()
    assert table.age.tolist() == [20, 30, 40, 70, 55, 35]


def test_levels_can_be_one_group_and_the_intercept_is_free(table, given):
    problems.logistic(table, "outcome", 2, intercept=True, group_levels=True)
    assert (given["groups"], given["free"]) == ([0, 1, 1, 1, 2, 3, -1], [6])


def test_rows_with_gaps_are_dropped_and_counted(table):
    table = table.convert_dtypes()
    table.loc[0, "age"] = table.loc[2, "town"] = table.loc[2, "outcome"] = None
    with pytest.warns(UserWarning, match="Dropped 2 of 6 rows.*1 in age") as caught:
        problem = problems.logistic(table, "outcome", 2)
    assert caught[0].filename == __file__
    assert problem.names == ("age", "town=a", "town=b", "flat", "smokes")
    assert np.asarray(problem.args[1]).tolist() == [1, -1, -1, 1]


def test_labels_are_matched_by_index(table):
    y = table.pop("outcome")
    assert np.asarray(problems.logistic(table, y[::-1], 2).args[1]).tolist() == [1, 1, -1, -1, -1, 1]
    with pytest.raises(ValueError, match="index of y"):
        problems.logistic(table, y.set_axis(range(1, 7)), 2)


def test_numbers_stored_as_text_are_pointed_out():
    with pytest.warns(UserWarning, match="'dose'.*looks like numbers"):
        problems.logistic(pd.DataFrame({"dose": [*map(str, range(11)), "?"]}), [0, 1] * 6, 1)


def test_portfolio_is_matched_by_label(given):
    mean = pd.Series({"a": 1.0, "b": 2.0, "c": 4.0})
    covariance = pd.DataFrame([[1, 1, 0], [1, 4, 0], [0, 0, 9]], index=mean.index, columns=mean.index)
    problem = problems.portfolio(
        mean,
        covariance.loc[list("cab"), list("bca")],
        2,
        bounds=(0, pd.Series({"c": 0.7, "b": 0.8, "a": 0.9, "unused": 1})),
        min_size={"b": 0.2, "c": 0.3, "a": 0.1},
    )
    assert problem.names == ("a", "b", "c")
    assert problem.evaluate([[0.5, 0.5, 0], [0, 0, 1]]).tolist() == [[1.75, -1.5], [9, -4]]
    assert (given["bounds"], given["min_size"], given["total"]) == ((0, [0.9, 0.8, 0.7]), [0.1, 0.2, 0.3], 1)


def test_portfolio_takes_a_singular_covariance_and_warns_of_an_indefinite_one():
    returns = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 8)))
    w = np.full(8, 1 / 8)
    values = problems.portfolio(returns.mean(), returns.cov(), 8).evaluate(w)
    np.testing.assert_allclose(values, [(returns @ w).var(), -(returns @ w).mean()])
    with pytest.warns(UserWarning, match="negative eigenvalue"):
        problems.portfolio([1, 2], [[1, 2], [2, 1]], 1)


PAIR = {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.quadratic(np.ones((2, 3, 3)), np.ones(3), 1), "shapes"),
        (lambda: problems.quadratic([[np.nan]], [1], 1), "Q has NaN"),
        (lambda: problems.random_quadratic(5, 0.5, 1, 0), "kappa"),
        (lambda: problems.random_quadratic(10**6, 2, 1, 0), "GB"),
        (lambda: problems.logistic([[1], [np.nan]], [0, 1], 1), r"X has NaN.*\[1, 0\]"),
        (lambda: problems.logistic([["a"], ["b"]], [0, 1], 1), "DataFrame"),
        (lambda: problems.logistic([[1], [2], [3]], [0, 1, 2], 1, positive=0), "positive"),
        (lambda: problems.logistic([[1], [2]], ["a", np.nan], 1), "y has gaps"),
        (lambda: problems.logistic([[1], [2]], [0, 1, 1], 1), "2 rows"),
        (lambda: problems.logistic([[1], [2]], [0, 1], 1, positive=2), "positive"),
        (lambda: problems.logistic(pd.DataFrame({"a": [None, None]}), [0, 1], 1), "Every row"),
        (lambda: problems.logistic(pd.DataFrame({"a": [1, np.inf]}), [0, 1], 1), "Column 'a'"),
        (lambda: problems.logistic(pd.DataFrame({"a": pd.to_datetime([0, 1])}), [0, 1], 1), "datetime"),
        (lambda: problems.portfolio([1, 2], np.eye(3), 1), "shapes"),
        (lambda: problems.portfolio([1, 2], [[1, 0.5], [0, 1]], 1), "not symmetric"),
        (lambda: problems.portfolio(PAIR, pd.DataFrame(np.eye(2), [*"ac"], [*"ac"]), 1), "'b', 'c'"),
        (lambda: problems.portfolio(PAIR, np.eye(2), 1, min_size={"a": 0.1}), "no entry for 'b'"),
        (lambda: problems.portfolio([1, 2], np.eye(2), 1, min_size=PAIR), "assets have none"),
        (lambda: problems.portfolio(pd.Series([1, 2], [*"aa"]), np.eye(2), 1), "twice"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
