import numpy as np
import oracles
import pytest
from oracles import linear

import jaxmoo


def check(direction, x, slopes, L, expected, s, **constraints):
    assert direction.value == pytest.approx(expected, abs=2e-7)
    assert (slopes @ direction.d).max() + L / 2 * direction.d @ direction.d == pytest.approx(direction.value, abs=1e-9)
    assert direction.value <= 0
    if not constraints:
        assert np.count_nonzero(x + direction.d) <= s


@pytest.mark.parametrize("m", [1, 2, 3, 5])
@pytest.mark.parametrize("ties", [False, True])
def test_theta_and_theta_l_match_enumeration(m, ties):
    n, s = 6, 3
    for seed in range(12):
        rng = np.random.default_rng([m, seed])
        slopes, values = rng.normal(size=(m, n)), rng.normal(size=n)
        if ties:
            slopes, values = np.round(slopes), np.sign(values)
        x = np.where(rng.permutation(n) < seed % (s + 1), values, 0)
        problem, L = jaxmoo.Problem(linear, n, s, args=slopes), rng.choice([0.3, 1.0, 4.0])
        check(jaxmoo.theta_l(problem, x, L), x, slopes, L, oracles.theta(x, slopes, L, s), s)
        check(jaxmoo.theta(problem, x), x, slopes, 1, oracles.theta(x, slopes, 1, s, local=True), s)


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_constrained_directions_match_enumeration(kind):
    n, s, compared = 6, 2, 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        constraints, slopes = oracles.random_constraints(kind, rng), rng.normal(size=(2, n))
        if not list(oracles.pieces(n, s, **constraints)):
            with pytest.raises(ValueError, match="conflict"):
                jaxmoo.Problem(linear, n, s, args=slopes, **constraints)
            continue
        problem, x = (
            jaxmoo.Problem(linear, n, s, args=slopes, **constraints),
            oracles.random_point(rng, n, s, **constraints),
        )
        L, compared = rng.choice([0.5, 2.0]), compared + 1
        expected = oracles.theta(x, slopes, L, s, **constraints)
        check(jaxmoo.theta_l(problem, x, L), x, slopes, L, expected, s, **constraints)
        check(
            jaxmoo.theta(problem, x),
            x,
            slopes,
            1,
            oracles.theta(x, slopes, 1, s, True, **constraints),
            s,
            **constraints,
        )
        for mode in ("exact", "full"):
            z = jaxmoo.moiht(problem, x, L=L, subproblem=mode, max_iter=1).x[0]
            oracles.assert_feasible(z, s, **constraints)
            assert (slopes @ (z - x)).max() + L / 2 * (z - x) @ (z - x) == pytest.approx(expected, abs=2e-7)
    assert compared >= 6


def test_theta_j_and_its_partial_form():
    rng = np.random.default_rng(0)
    slopes, x = rng.normal(size=(3, 6)), np.array([1.0, 0, -2, 0, 0, 0])
    problem = jaxmoo.Problem(linear, 6, 3, args=slopes)
    for support in ([0, 2, 5], [2, 4]):
        inside = np.isin(np.arange(6), support)
        for subset in (None, [1], [0, 2]):
            rows = slopes if subset is None else slopes[subset]
            limit = np.where(inside, np.inf, 0)
            expected = oracles.minimax(lambda d, g=rows: g @ d + d @ d / 2, lambda d, g=rows: g + d, -limit, limit)
            direction = jaxmoo.theta_j(problem, x, support, subset)
            check(direction, x, rows, 1, expected, 3)
            assert not direction.d[~inside].any()


@pytest.mark.parametrize("m", [2, 3])
def test_a_large_theta_l_fits_the_free_licence(m):
    n, s, calls = 3000, 300, 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        slopes, x = rng.normal(size=(m, n)), np.where(rng.permutation(n) < s, rng.normal(size=n), 0)
        problem = jaxmoo.Problem(linear, n, s, args=slopes)
        value, d = jaxmoo.theta_l(problem, x, 1.0)
        weights = np.vstack([rng.dirichlet(np.full(m, 300), 2000)])
        dropped = np.sort((x - weights @ slopes) ** 2, axis=1)[:, :-s].sum(axis=1)
        lower = (dropped - ((weights @ slopes) ** 2).sum(axis=1)).max() / 2
        assert lower <= value <= lower + 1e-3 * abs(lower)
        assert np.count_nonzero(x + d) <= s
        calls += jaxmoo.moiht(problem, x, L=1.0, subproblem="exact", max_iter=8).gurobi_calls
    assert calls


def test_a_core_too_large_for_the_licence_is_an_error_or_unproved():
    # Each variable helps one objective and harms the other, all alike, so the dual cannot fix any of them.
    n, s = 400, 1
    slopes = np.vstack([np.resize([-2.0, 1.0], n), np.resize([1.0, -2.0], n)])
    problem = jaxmoo.Problem(linear, n, s, args=slopes)
    with pytest.raises(RuntimeError, match="licence"):
        jaxmoo.theta_l(problem, np.zeros(n), 1.0)
    assert jaxmoo.moiht(problem, np.zeros(n), L=1.0).status[0] == "max_iter"


@pytest.mark.parametrize(
    ("L", "everywhere", "somewhere"),
    [
        (0.75, (False, False), (True, False)),
        (1.01, (True, False), (True, False)),
        (1.25, (True, False), (True, True)),
        (2, (True, True), (True, True)),
    ],
)
def test_example_3_1(L, everywhere, somewhere):
    centres = np.array([[3, 2.5], [1, 0.5]])
    problem = jaxmoo.Problem(lambda x: ((x - centres) ** 2).sum(axis=1) / 2, 2, 1)
    on_first = [jaxmoo.theta_l(problem, [t, 0], L).value > -1e-9 for t in np.linspace(1, 3, 21)]
    on_second = [jaxmoo.theta_l(problem, [0, t], L).value > -1e-9 for t in np.linspace(0.5, 2.5, 21)]
    assert (all(on_first), all(on_second)) == everywhere
    assert (any(on_first), any(on_second)) == somewhere


def test_lipschitz_for_indefinite_concave_and_linear_objectives():
    diagonals = np.array([[-5.0, 5, 1], [-7, -1, -2], [0, 0, 0], [1e-12, 0, 0], [1e30, 1, 1]])
    problem = jaxmoo.Problem(lambda x: diagonals @ x**2 / 2 + x.sum(), 3, 1)
    np.testing.assert_allclose(jaxmoo.lipschitz(problem), [5, 7, 0, 1e-12, 1e30], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jaxmoo.theta(p, np.ones(10)), "10 nonzero"),
        (lambda p: jaxmoo.theta(p, np.zeros(9)), "10 finite"),
        (lambda p: jaxmoo.theta_l(p, np.zeros(10), 0), "L must be"),
        (lambda p: jaxmoo.theta_j(p, np.zeros(10), [0, 1, 2, 3]), "s is 3"),
        (lambda p: jaxmoo.theta_j(p, np.zeros(10), [10]), "support"),
        (lambda p: jaxmoo.theta_j(p, np.zeros(10), [0], []), "objectives"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(oracles.small_problem())
