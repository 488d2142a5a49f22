import datetime
import subprocess
import sys
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxmoo
from jaxmoo import Front, Problem, metrics, problems
from jaxmoo._calls import given_starts
from jaxmoo._calls.solving import adopted
from jaxmoo._engine import Engine
from jaxmoo._problem.arguments import as_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

F64, F32, NAMES = np.dtype(np.float64), np.dtype(np.float32), ("a", "b", "c")
MASKED = np.ma.array([1.0, 2, 3], mask=[0, 1, 0])


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table], ids=["pandas", "polars", "lazy", "arrow"])
def frame(request):
    return request.param


def digits(x):
    return x[0] + 10 * x[1] + 100 * x[2]


def named(**options):
    return Problem(digits, 3, 3, names=NAMES, **options)


def test_tables_in_args_become_their_numbers(frame):
    table = frame({"a": [1, 2], "b": [Decimal("0.5"), Decimal("1.5")], "c": [True, False]})
    assert as_array(table, F64, "args", NAMES).tolist() == [[1, 0.5, 1], [2, 1.5, 0]]
    assert as_array(frame({"a": [1, 2], "b": [3, 4]}), F64, "args", None).dtype == np.int64


@pytest.mark.parametrize(
    ("column", "dtype", "message"),
    [
        ([datetime.date(2020, 1, 1)] * 2, F64, "datetime"),
        ([datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)] * 2, F64, "datetime"),
        ([datetime.timedelta(1)] * 2, F64, "duration"),
        (["x", "y"], F64, "not numeric"),
        ([1, None], F64, "gaps"),
        ([1.0, -np.inf], F64, "infinity"),
        ([1.0, 1e39], F32, "too large for float32"),
        ([1, 2**31], F32, "too large for int32"),
    ],
)
def test_a_bad_column_in_args_is_named(frame, column, dtype, message):
    with pytest.raises((TypeError, ValueError), match=f"Column 'odd' of args.*{message}"):
        as_array(frame({"fine": [1, 2], "odd": column}), dtype, "args", None)


def test_rounding_and_order_in_args_are_pointed_out(frame):
    with pytest.warns(UserWarning, match="'id' of args.*rounded"):
        as_array(frame({"id": [2**53 + 1], "x": [0.5]}), F64, "args", None)
    with pytest.warns(UserWarning, match="another order") as caught:
        Problem(lambda x, A: A[0] @ x, 3, 1, args=frame({"b": [1], "a": [2], "c": [3]}), names=NAMES)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("columns", [["a", "a"], [1, 0], pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])])
def test_pandas_columns_may_have_any_labels(columns):
    table = pd.DataFrame([[1.0, 2], [3, 5]], columns=columns)
    assert as_array(table, F64, "args", None).tolist() == [[1, 2], [3, 5]]
    assert problems.logistic(table, [0, 1], 1).n == 2


def test_series_of_every_library():
    for series in (
        pd.Series([1, 2], dtype="Int64"),
        pd.Series([1, 2], dtype="category"),
        pl.Series([1, 2]),
        pa.array([1, 2]),
    ):
        assert as_array(series, F32, "args", None).dtype == np.int32
    assert as_array(pl.Series([1, 2], dtype=pl.Int128), F64, "args", None).tolist() == [1, 2]
    problem = Problem(digits, 3, 1, names=pa.array(NAMES), groups=pa.array([0, 0, 1]), free=pa.array(["c"]))
    assert (problem.names, problem._task.feasible.width) == (NAMES, 3)
    with pytest.raises(ValueError, match="too large for uint32"):
        as_array(np.array([2**32], np.uint64), F32, "args", None)


def test_an_infinity_in_an_array_is_blamed_only_if_it_does_harm():
    for caps in np.array([1, np.inf]), pd.Series([1, np.inf]):
        assert Problem(lambda x, caps: jnp.minimum(x, caps).sum(), 2, 2, args=caps).evaluate([5, 5]) == 6
    with pytest.raises(ValueError, match=r"args\['R'\] holds an infinity, the first at \[0, 1\]"):
        jaxmoo.solve(Problem(lambda x, a: jnp.sum(a["R"] @ x), 2, 1, args={"R": np.array([[1, np.inf]])}))


@pytest.mark.parametrize(
    "call",
    [
        lambda: Problem(jnp.dot, 3, 1, args=MASKED),
        lambda: named(bounds=(0, MASKED)),
        lambda: named(groups=MASKED),
        lambda: named().evaluate([MASKED, MASKED]),
        lambda: jaxmoo.mosd(named(), MASKED),
        lambda: jaxmoo.theta(named(), MASKED),
        lambda: jaxmoo.scalarize(named(), weights=MASKED[:, None]),
        lambda: problems.portfolio(MASKED, np.eye(3), 1),
        lambda: problems.quadratic(np.eye(3), MASKED, 1),
        lambda: problems.logistic(MASKED[:, None], [0, 1, 1], 1),
        lambda: metrics.hypervolume([[0, 0, 0]], MASKED),
        lambda: Front([[0]], [[1]], [[1, 2, 3]], 1).best(MASKED),
    ],
)
def test_a_mask_is_refused(call):
    with pytest.raises(ValueError, match="masked"):
        call()


def test_points_are_matched_by_label(frame):
    problem, front = named(), Front([[0, 1]], [[3.0, 1]], [[0.0]], 3, names=["c", "a", "b"])
    series = pd.Series({"c": 3, "b": 0, "a": 1})
    for x in frame({"c": [3], "a": [1]}), series, [series], {"c": 3, "a": 1}, front, front[0], front.to_frame():
        assert problem.evaluate(x).ravel().tolist() == [301]
        assert given_starts.checked(problem, x).tolist() == [[1, 0, 3]]
    assert adopted(problem, Engine(problem._task), front).f.tolist() == [[301]]
    with pytest.raises(ValueError, match="'z'"):
        problem.evaluate(frame({"c": [1], "a": [1], "z": [1]}))


def test_points_without_matching_labels_go_by_position(frame):
    nameless = Problem(digits, 3, 3)
    assert named().evaluate(pd.Series([1, 2, 3])) == named().evaluate(pl.Series([1, 2, 3])) == 321
    assert nameless.evaluate(frame({"x": [1], "x1": [2], "x0": [3]})) == 321
    assert nameless.evaluate(Front([[0, 2]], [[1.0, 3]], [[7.0]], 3).to_frame()) == 301
    with pytest.warns(UserWarning, match="by position"):
        assert named().evaluate(frame({"p": [1], "q": [2], "r": [3]})) == 321


def test_forms_of_bounds(frame):
    for bounds in (
        [(0, 1), (-1, 2), (0, 3)],
        {"c": (0, 3), "a": (0, 1), "b": (-1, 2)},
        frame({"high": [3, 1, 2], "name": ["c", "a", "b"], "low": [0, 0, -1]}),
        frame({"c": [0, 3], "a": [0, 1], "b": [-1, 2]}),
        ([0, -1, 0], frame({"c": [3], "b": [2], "a": [1]})),
    ):
        for problem in named(bounds=bounds), problems.portfolio([1, 2, 3], np.eye(3), 2, names=NAMES, bounds=bounds):
            assert (problem._task.feasible.low.tolist(), problem._task.feasible.high.tolist()) == (
                [0, -1, 0],
                [1, 2, 3],
            )


def test_four_numbers_as_bounds_of_two_variables():
    def high(bounds):
        return Problem(jnp.sum, 2, 2, bounds=bounds)._task.feasible.high.tolist()

    assert high(([0, 1], [2, 3])) == high([(0, 0), (2, 3)]) == [2, 3]
    assert high([(0, 5), (None, 3)]) == [5, 3]
    with pytest.raises(ValueError, match="two variables"):
        high([(0, 1), (0, 1)])
    with pytest.warns(UserWarning, match="two variables"):
        assert high([[0, 1], [2, 3]]) == [2, 3]


def test_portfolio_from_any_table(frame):
    for covariance in frame({"b": [4, 1], "a": [1, 2]}), frame({"": ["a", "b"], "b": [1, 4], "a": [2, 1]}):
        for mean in {"a": 5, "b": 7}, frame({"a": [5], "b": [7]}), frame({"asset": ["a", "b"], "mean": [5, 7]}):
            assert [part.tolist() for part in problems.portfolio(mean, covariance, 1).args] == [
                [5, 7],
                [[2, 1], [1, 4]],
            ]
            assert problems.portfolio(mean, covariance, 1, names=["b", "a"]).evaluate([1, 0]).tolist() == [4, -7]
    assert problems.portfolio(mean, covariance, 1, names=["A", "B"]).args[0].tolist() == [5, 7]
    with pytest.raises(ValueError, match="same assets"):
        problems.portfolio(mean, covariance, 1, names=["b", "z"])


def test_constraints_of_a_portfolio_may_go_by_place_or_by_new_names(frame):
    for high in pd.Series([0.6, 0.9]), {"B": 0.9, "A": 0.6}:
        problem = problems.portfolio([1, 2], frame({"a": [1, 0], "b": [0, 1]}), 2, names=["A", "B"], bounds=(0, high))
        assert problem._task.feasible.high.tolist() == [0.6, 0.9]


def test_eigenvalues_are_judged_on_the_correlations():
    problems.portfolio([1, 2], np.diag([1.0, 0]), 1)
    with pytest.warns(UserWarning, match="negative eigenvalue"):
        problems.portfolio([1, 2, 3], [[1, 0, 0], [0, 1e-8, 2e-8], [0, 2e-8, 1e-8]], 1)


def test_quadratic_metrics_and_weights_are_matched_by_label(frame):
    problem = problems.quadratic([frame({"b": [4, 0], "a": [0, 2]})], [pd.Series({"a": 1, "b": 0})], 1)
    assert problem.evaluate([[1, 0], [0, 1]]).tolist() == [[0], [2]]
    front = Front([[0], [0]], [[1.0], [2]], [[0.0, 4], [1, 2]], 1, objective_names=["p", "q"])
    assert metrics.epsilon(front, frame({"q": [4, 2], "p": [0, 1]})) == 0
    assert metrics.hypervolume(front, {"q": 5, "p": 2}) == 4
    assert front.best(frame({"q": [1], "p": [0]})).index == 1


def test_logistic_from_any_table(frame):
    table = frame({"age": [1, 3, None, 9], "town": ["u", "t", "t", None], "y": [True, False, True, True]})
    with pytest.warns(UserWarning, match="Dropped 2 of 4"):
        problem = problems.logistic(table, "y", 1)
    assert problem.names == ("age", "town=t", "town=u")
    assert [part.tolist() for part in problem.args] == [[[-1, 0, 1], [1, 1, 0]], [1, -1]]
    assert problem.coefficients({"age": 2}) == {"age": 2, "intercept": -4}
    assert problems.logistic(pd.DataFrame([["n", 1], ["y", 2]]), 0, 1).names == ("1",)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_column_that_varies_by_rounding_is_constant(frame, dtype):
    eps = np.finfo(dtype).eps
    table = frame({"one": np.array([1, 1 + eps], dtype), "count": np.array([0.5 / eps, 0.5 / eps + 2], dtype)})
    assert problems.logistic(table, [0, 1], 1).args[0].tolist() == [[0, -1], [0, 1]]


def test_narwhals_is_loaded_late_and_polars_needs_no_pandas():
    code = (
        "import sys; sys.modules.update(pandas=None, pyarrow=None); import jaxmoo\n"
        "jaxmoo.problems.logistic([[1], [2]], [0, 1], 1); assert 'narwhals' not in sys.modules\n"
        "import polars as pl; table = pl.DataFrame({'a': ['u', 'v'], 'b': [1, 2], 'y': [0, 1]})\n"
        "assert jaxmoo.problems.logistic(table.cast({'a': pl.Categorical}), 'y', 1).n == 3"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
