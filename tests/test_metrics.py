import itertools

import numpy as np
import pytest

from jaxmoo import Front, metrics

pytestmark = pytest.mark.filterwarnings("error")

REFERENCE = np.array([[0, 10], [1, 6], [2, 3], [6, 1], [10, 0]])
SOLVER = np.array([[1, 6], [2, 3], [7, 2]])
AGAINST_REFERENCE = metrics.purity, metrics.gamma_spread, metrics.delta_spread, metrics.epsilon


def measures(f, reference):
    return [measure(f, reference) for measure in AGAINST_REFERENCE]


@pytest.mark.parametrize("shift", [0, -5, -100])
@pytest.mark.parametrize("copies", [1, 3])
def test_worked_example_with_negative_values_and_repeats(shift, copies):
    f = np.vstack([SOLVER, *[SOLVER[:1]] * (copies - 1)])[::-1] + shift
    # The gaps are 1, 1, 5, 3 in f1 and 2, 1, 3, 4 in f2, so both objectives have Δ = 8 / 10.
    expected = pytest.approx([2 / 3, 5, 0.8, 2])
    assert measures(f, REFERENCE + shift) == expected
    assert measures(f, np.vstack([REFERENCE, SOLVER, [[50, 50]]]) + shift) == expected
    assert metrics.hypervolume(f, [10 + shift] * 2) == 1 * 4 + 5 * 7 + 3 * 8


def test_even_spacing_is_perfect():
    f = [[0, 2], [1, 1], [2, 0]]
    assert measures(f, Front([[0]] * 3, [[1.0]] * 3, f, 1)) == [1, 1, 0, 0]


def test_a_single_point():
    assert measures([[2, 3]], REFERENCE) == [1, 8, 1, 3]
    assert measures([[2, 3]], [[2, 3]]) == [1, 0, 0, 0]


def test_one_objective():
    assert measures([[3]], [[1], [3]]) == [0, 2, 1, 2]
    assert metrics.hypervolume([[3], [4]], [5]) == 2


@pytest.mark.parametrize("nothing", [[], np.empty((0, 2))])
def test_a_failed_solver_gets_the_worst_values(nothing):
    assert measures(nothing, REFERENCE) == [0, np.inf, np.inf, np.inf]
    assert metrics.hypervolume(nothing, [1, 1]) == metrics.hypervolume([[0, 2]], [1, 1]) == 0


@pytest.mark.parametrize("m", [2, 3, 4])
def test_against_brute_force(m):
    f, reference = np.random.default_rng(m).integers(-3, 4, (2, 8, m))
    cells = itertools.product(range(-3, 2), repeat=m)
    assert metrics.hypervolume(f, [2] * m) == sum((f <= cell).all(axis=1).any() for cell in cells)
    assert metrics.epsilon(f, reference) == (f[:, None] - reference).max(axis=2).min(axis=0).max()


def test_profile_with_failures_ties_and_zeros():
    taus, shares = metrics.performance_profile([[1, 2], [6, 2], [4, np.nan], [np.inf, np.nan], [0, 1]])
    assert taus.tolist() == [1, 2, 3]
    assert (5 * shares).tolist() == [[3, 1], [3, 2], [4, 2]]
    scores = [[0.5, 1], [0.25, 0], [0, 0], [1, 1]]
    _, shares = metrics.performance_profile(scores, [1, 2, np.inf], higher_is_better=True)
    assert (4 * shares).tolist() == [[2, 2], [3, 2], [3, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.purity([1, 2], REFERENCE), r"shape \(k, m\)"),
        (lambda: metrics.purity([[1, np.nan]], REFERENCE), "NaN"),
        (lambda: metrics.epsilon([[1, 2, 3]], REFERENCE), "3 objectives"),
        (lambda: metrics.gamma_spread(SOLVER, []), "reference has no points"),
        (lambda: metrics.hypervolume(SOLVER, [1]), "corner"),
        (lambda: metrics.performance_profile([[-1, 2]]), "nonnegative"),
        (lambda: metrics.performance_profile([[1, 2]], [0.5]), "at least 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
