"""SciPy's forms, the rule for labels, and tables of returns."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds

from jaxmoo import Problem, metrics, problems
from jaxmoo._problem import rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["oak", "elm", "ash"]
GAINS = pd.DataFrame(np.random.default_rng(3).normal(0, 0.01, (30, 3)), columns=NAMES)


def high(problem):
    return problem._task.feasible.high.tolist()


def test_scipys_bounds():
    assert high(Problem(jnp.sum, 2, 1, bounds=Bounds([0, -1], [2, 3]))) == [2, 3]
    assert high(Problem(jnp.sum, 2, 1, bounds=Bounds(lb=0))) == [np.inf] * 2
    assert high(problems.scenario_portfolio(GAINS, 2, bounds=Bounds(0, 0.75))) == [0.75] * 3


def test_constraints_as_dicts():
    budget = {"type": "EQ", "fun": lambda x, a, b: a @ x - b, "args": (np.array([1.0, 2]), 3), "jac": lambda *_: None}
    floors = {"type": "ineq", "fun": lambda x: [x[0] - 1, x[1]]}
    limits = Problem(jnp.sum, 2, 2, constraints=(budget, floors))._task.limits
    assert (limits.low.tolist(), limits.high.tolist()) == ([0, 0, 0], [0, np.inf, np.inf])
    x = jnp.array([5.0, 7])
    assert [part.tolist() for part in rows.values(rows.read(budget, 2, None), x, x)] == [[16]]
    for bad, message in ({"fun": jnp.sum}, '"type" of constraints'), ({"type": "eq"}, '"fun" of constraints'):
        with pytest.raises((TypeError, ValueError), match=message):
            Problem(jnp.sum, 2, 2, constraints=bad)


@pytest.mark.parametrize("names", [None, NAMES])
def test_a_sorted_series_goes_by_its_numbers(names):
    caps = pd.Series([3.0, 1, 2]).sort_values()
    for bounds in (0, caps), pd.DataFrame({"low": 0 * caps, "high": caps}):
        with pytest.warns(UserWarning, match="bounds is labelled 0 to 2"):
            problem = Problem(lambda x: x[0], 3, 1, names=names, bounds=bounds)
        assert high(problem) == [3, 1, 2]
    with pytest.warns(UserWarning, match="x is labelled 0 to 2"):
        assert problem.evaluate(caps) == 3


@pytest.mark.parametrize("table", [GAINS, GAINS.set_axis(range(3), axis=1), GAINS.set_axis([*"pqr"], axis=1)])
def test_every_limit_of_a_portfolio_follows_the_names(table):
    caps = pd.Series({"ash": 0.7, "oak": 0.9, "elm": 0.8})
    options = {"names": NAMES, "bounds": (0, caps), "previous": {"elm": 0.75, "ash": 0.25}, "turnover": 1}
    options |= {"sectors": caps > 0.85, "sector_bounds": {True: (0, 0.5)}}
    for problem in (
        problems.portfolio(table.mean(), table.cov(), 2, **options),
        problems.scenario_portfolio(table, 2, **options),
    ):
        sectors, turnover = problem._given["constraints"]
        assert high(problem) == [0.9, 0.8, 0.7]
        assert (sectors.matrix.tolist(), turnover.centre.tolist()) == ([[1, 0, 0]], [0, 0.75, 0.25])


def test_labels_that_say_otherwise_are_not_taken_by_position():
    foreign, caps = pd.Series([1, 1, 2], [*"pqr"]), pd.Series([1.0, 2, 3], NAMES)
    assert high(problems.quadratic(np.eye(3), caps, 1, bounds=(0, caps[::-1]))) == [1, 2, 3]
    assert Problem(lambda x: x[0], 2, 1).evaluate(pd.Series({"x1": 4, "x0": 5})) == 5
    for call, message in (
        (lambda: problems.scenario_portfolio(GAINS, 2, sectors=foreign, sector_bounds=(0, 1)), "sectors has labels"),
        (lambda: problems.scenario_portfolio(GAINS, 2, names=["elm", "oak", "yew"]), "same assets"),
        (lambda: Problem(jnp.sum, 3, 1, bounds=(-caps, caps[::-1])), "different orders"),
        (lambda: metrics.hypervolume(GAINS, {"elm": 1, "oak": 1, "yew": 1}), "corner must have the labels"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_an_array_beside_a_table_that_names_reorder():
    variances = pd.DataFrame(np.diag([4.0, 9]), [*"ba"], [*"ba"])
    for mean, covariance in ([1, 2], variances), ({"b": 2, "a": 1}, variances.to_numpy()):
        with pytest.warns(UserWarning, match="has no labels"):
            assert problems.portfolio(mean, covariance, 1, names=[*"ab"]).evaluate({"a": 1}).tolist() == [9, -1]


def test_forms_of_returns():
    gaps = pd.concat([GAINS[:2] * np.nan, GAINS])
    shuffled = {"oak": GAINS.oak, "elm": GAINS.elm[::-1], "ash": GAINS.ash.to_numpy()}
    records = [GAINS.iloc[0], *(row[::-1] for _, row in GAINS[1:].iterrows())]
    for returns in gaps, gaps.to_dict("list"), GAINS.to_dict(), shuffled, records:
        problem = problems.scenario_portfolio(returns, 2, names=NAMES[::-1])
        assert problem.args.tolist() == GAINS[NAMES[::-1]].to_numpy().tolist()
    gaps.iloc[5, 1] = np.nan
    with pytest.raises(ValueError, match=r"'elm' of returns.*\[5, 1\]"):
        problems.scenario_portfolio(gaps, 2)
    assert problems.least_squares(GAINS.to_dict("list"), "elm", 1).names == ("oak", "ash")


def test_prices_get_a_warning():
    paths = np.exp(0.01 * np.arange(30)[:, None] + GAINS.cumsum())
    for prices in 80 * paths, paths / 100, 1 + GAINS:
        with pytest.warns(UserWarning, match="prices"):
            problems.scenario_portfolio(prices, 2)
    with pytest.warns(UserWarning, match="prices"):
        problems.portfolio(80 * paths.mean(), 6400 * paths.cov(), 2)
    problems.scenario_portfolio(GAINS.abs(), 2)
