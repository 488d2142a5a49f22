"""Complex variables, against NumPy and the enumeration of supports."""

import itertools
import pickle
from pathlib import Path

import moocore
import numpy as np
import pytest
from oracles import assert_on_target

from jaxmoo import Front, Problem, Sizes, load, solve, solve_sizes
from jaxmoo._calls import given_starts
from jaxmoo._results import storage

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parents[1] / "data"
Z = np.array([1 + 2j, 0, -3j])
MODEL = {"a": 4.0, "c": 5 - 6j, "on": True, "z": Z}
X = [4, 5, -6, 1, 2, 0, 0, 0, -3]


def of_model(model):
    return model["a"] + (model["c"] * model["z"].sum()).imag


def of_array(z):
    return z.real.sum(), z.imag.sum()


def mixed(s=1, **options):
    return Problem(of_model, MODEL, s, **options)


def bare(s=1, **options):
    return Problem(of_array, Z, s, **options)


def units(problem):
    """The variables that s counts together."""
    return [[i for i in row if i < problem.n] for row in problem._task.feasible.members.tolist()]


def test_the_front_is_that_of_complex_ridge_regression_on_every_support(tmp_path):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(9, 6, 2)) @ [1, 1j], rng.normal(size=(9, 2)) @ [1, 1j]
    exact, ridges = [], np.append(0, np.geomspace(1e-2, 1e6, 1000))[:, None, None] * np.eye(2)
    for part in (a[:, support] for support in itertools.combinations(range(6), 2)):
        z = np.linalg.solve(part.conj().T @ part + ridges, part.conj().T @ b[:, None])[..., 0]
        exact.append(np.column_stack([(abs(z @ part.T - b) ** 2).sum(1), (abs(z) ** 2).sum(1)]))
    problem = Problem(lambda z: ((abs(a @ z - b) ** 2).sum(), (abs(z) ** 2).sum()), np.zeros(6, complex), 2)
    front = solve(problem, checkpoint=tmp_path / "run.npz")
    assert_on_target(front.f, moocore.filter_dominated(np.vstack(exact)))
    z = np.array([point.tree for point in solve(problem, checkpoint=tmp_path / "run.npz")])
    assert np.count_nonzero(z, axis=1).max() == 2
    np.testing.assert_allclose((abs(z @ a.T - b) ** 2).sum(1), front.f[:, 0])


@pytest.mark.parametrize(("dtype", "seen"), [(np.float64, np.complex128), (np.float32, np.complex64)])
def test_a_mixed_model_is_variables_point_and_start_and_survives_copying(dtype, seen, tmp_path):
    def objective(model):
        assert model["c"].dtype == model["z"].dtype == seen and model["a"].dtype == dtype
        return of_model(model)

    problem = pickle.loads(pickle.dumps(Problem(objective, MODEL, 1, dtype=dtype))).replace(s=5)
    assert problem.names[:5] == ("a", "c.real", "c.imag", "z[0].real", "z[0].imag")
    assert units(problem) == [[0], [1, 2], [3, 4], [5, 6], [7, 8]]
    assert problem.evaluate(MODEL) == problem.evaluate(X) == of_model(MODEL) == -7
    assert given_starts.checked(problem, [MODEL, X]).tolist() == [X, X]
    front = Front([range(9)], np.array([X], dtype), [[-7]], 9, tree=MODEL, names=problem.names)
    front.save(tmp_path / "front")
    Sizes({5: front}).save(tmp_path / "sizes")
    for each in pickle.loads(pickle.dumps(front)), load(tmp_path / "front"), load(tmp_path / "sizes")[5]:
        tree = each[0].tree
        assert (tree["a"], tree["c"], tree["z"].tolist(), tree["z"].dtype) == (4, 5 - 6j, Z.tolist(), seen)
        assert "c.real=5, c.imag=-6" in repr(each[0])
    for kind, older in ("front", 2), ("sizes", 1):
        with pytest.raises(ValueError, match="newer"):
            storage.read(tmp_path / kind, kind, older)


def test_stored_files_open():
    for front in load(DATA / "front-v3.npz"), load(DATA / "sizes-v2.npz")[4]:
        assert front.x.tolist() == [X] and front[0].tree["z"].tolist() == Z.tolist() and of_model(front[0].tree) == -7


def test_points_of_a_bare_array():
    problem = bare(names=["p", "q", "r"])
    for point in Z, Z.tolist(), X[3:], {"p.real": 1, "p.imag": 2, "r.imag": -3}:
        assert problem.evaluate(point).tolist() == [1, -1]
    for batch in [Z, Z.real], np.array([Z, Z.real]), [Z.tolist(), [1, 0, 0]]:
        assert problem.evaluate(batch).tolist() == [[1, -1], [1, 0]]
    matrix = np.outer([1, 2], Z)
    assert Problem(lambda z: z[1, 0].imag, matrix, 1).evaluate(matrix) == 4


@pytest.mark.parametrize(
    ("make", "options", "expected"),
    [
        (mixed, {"groups": {"a": 0, "c": 1, "z": [1, 0, 2]}}, [[0, 5, 6], [1, 2, 3, 4], [7, 8]]),
        (mixed, {"groups": {"a": "u", "c": "v", "z": "u"}, "free": ["c.real", 2]}, [[0, 3, 4, 5, 6, 7, 8]]),
        (mixed, {"free": {"a": False, "c": True, "z": [True, False, True]}}, [[0], [5, 6]]),
        (mixed, {"min_size": {"a": 1, "c": 0, "z": 0}, "free": range(1, 7)}, [[0], [7, 8]]),
        (bare, {"groups": ["u", "v", "u"]}, [[0, 1, 4, 5], [2, 3]]),
        (bare, {"groups": [0, 0, 1, 1, 0, 0]}, [[0, 1, 4, 5], [2, 3]]),
        (bare, {"free": [False, True, False]}, [[0, 1], [4, 5]]),
        (bare, {"free": range(6)}, [[0, 1], [2, 3], [4, 5]]),
    ],
)
def test_what_s_counts(make, options, expected):
    assert units(make(**options)) == expected


@pytest.mark.parametrize(
    ("make", "bounds", "high"),
    [
        (mixed, {"a": (0, 1), "c": (0, 2), "z": (0, [3, 4, 5])}, [1, 2, 2, 3, 3, 4, 4, 5, 5]),
        (bare, (0, [1, 2, 3]), [1, 1, 2, 2, 3, 3]),
        (bare, [(0, 1), (0, 2), (0, 3)], [1, 1, 2, 2, 3, 3]),
        (bare, (0, [1, 0, 2, 0, 3, 0]), [1, 0, 2, 0, 3, 0]),
    ],
)
def test_bounds_hold_for_each_part(make, bounds, high):
    feasible = make(bounds=bounds)._task.feasible
    assert feasible.high.tolist() == high and not feasible.low.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bare(4), "complex entry once.*3"),
        (lambda: mixed().replace(s=6), "complex entry once.*5"),
        (lambda: solve_sizes(bare(), [1, 4]), "Each size.*complex entry once.*3; got 4"),
        (lambda: mixed(min_size=0.1), "min_size .*c.real"),
        (lambda: bare(total=1), "total .* constraints"),
        (lambda: bare(free=[2]), r"free has only one of 'x\[1\].real'"),
        (lambda: bare(groups=range(6)), "groups separates"),
        (lambda: bare(bounds=(0, 1 + 1j)), "real numbers"),
        (lambda: bare().evaluate(np.full(6, 1j)), "complex"),
        (lambda: mixed().evaluate(MODEL | {"a": 1j}), "complex"),
        (lambda: Problem(of_array, 3, 1).evaluate(Z), "complex"),
        (lambda: given_starts.checked(Problem(of_array, np.zeros(3), 1), [Z]), "complex"),
        (lambda: Problem(lambda z: z.sum(), Z, 1), "must be real"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
