import itertools

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import quadratics, small_problem
from scipy.optimize import minimize_scalar

import jaxmoo

WEIGHTS = np.array([[1, 0], [1, 2.0**-50], [1, 0.3], [1, 2], [1, 2.0**50], [0, 1]])


def best_sum(args, s, weights, **constraints):
    q, c = (np.tensordot(weights / weights.sum(), part, 1)[None] for part in args)
    if not constraints:
        return oracles.exact_front(q, c, s)[0, 0]
    return oracles.best_on_ray(q, c, s, np.zeros(1), np.ones(1), **constraints)


def test_miqp_matches_enumeration_at_any_weights():
    problem = small_problem()
    points = jaxmoo.scalarize(problem, weights=WEIGHTS)
    assert (points.status == "converged").all() and points.gurobi_calls
    for weights, f in zip(WEIGHTS, points.f):
        assert weights @ f / weights.sum() == pytest.approx(best_sum(problem.args, 3, weights), abs=1e-10)


@pytest.mark.parametrize("kind", ["buy-in, total, free", "groups, bounds, total"])
def test_miqp_keeps_constraints(kind):
    args, constraints = oracles.random_data(6, 2, 0), oracles.random_constraints(kind, np.random.default_rng(1))
    points = jaxmoo.scalarize(jaxmoo.Problem(quadratics, 6, 2, args=args, **constraints), weights=WEIGHTS[1:5])
    oracles.assert_feasible(points.x, 2, **constraints)
    for weights, f in zip(WEIGHTS[1:5], points.f):
        assert weights @ f / weights.sum() == pytest.approx(best_sum(args, 2, weights, **constraints), abs=1e-7)


def regression(w, data):
    features, target, ridge = data
    return jnp.mean((features @ w - target) ** 2), jnp.sum((ridge * w) ** 2)


def least_squares(a, b, low, high, total=None):
    """The least ‖ax − b‖² on one piece, by trying every face of it."""
    best, norms = np.inf, np.linalg.norm(a, axis=0)
    faces = [[lo] if lo == hi else [np.nan, *filter(np.isfinite, (lo, hi))] for lo, hi in zip(low, high)]
    for face in itertools.product(*faces):
        x, loose = np.nan_to_num(face), np.flatnonzero(np.isnan(face))
        basis = np.eye(len(x))[:, loose[np.argsort(norms[loose])]]
        if total is not None and len(loose):
            x, basis = x + (total - x.sum()) * basis[:, 0], basis[:, 1:] - basis[:, :1]
        if basis.size:
            basis = basis / (norms @ np.abs(basis))
            x = x + basis @ np.linalg.lstsq(a @ basis, b - a @ x)[0]
        if (low <= x).all() and (x <= high).all() and (len(loose) or total is None or abs(x.sum() - total) < 1e-15):
            best = min(best, ((a @ x - b) ** 2).sum())
    return best


def badly_scaled(seed, decades, kind=(), n=10, s=3, samples=30, size=1.0, giant=1.0, weights=((1, 0),)):
    """Each row's status, value and enumerated optimum, for a regression with columns of very different sizes."""
    rng = np.random.default_rng(seed)
    scales, plain = 10 ** rng.uniform(-decades, decades, n), rng.normal(size=(samples, n))
    target = size * (plain @ (rng.normal(size=n) * np.append(giant, np.ones(n - 1))))
    features, ridge = size * plain * scales, size * (scales if seed % 2 else np.ones(n))
    options = {
        "bounds": (rng.choice([0, -0.5, -np.inf], n) / scales, rng.choice([0.7, 2, np.inf], n) / scales),
        "min_size": np.append(0.4, rng.choice([0, 0.2, 0.5], n - 1)) / scales,
        "total": rng.choice([0, 0.3 / np.median(scales)]),
        "groups": np.arange(n) // 2,
        "free": [n - 1],
    }
    constraints = {name: options[name] for name in kind}
    problem = jaxmoo.Problem(regression, n, s, args=(features, target, ridge), **constraints)
    points, pieces = jaxmoo.scalarize(problem, weights=weights), list(oracles.pieces(n, s, **constraints))
    oracles.assert_feasible(points.x, s, **constraints | {"total": None})
    if "total" in kind:
        assert (np.abs(points.x.sum(axis=1) - options["total"]) <= 1e-12 * np.abs(points.x).sum(axis=1)).all()
    for (fit, penalty), status, f in zip(weights, points.status, points.f):
        a = np.vstack([features * np.sqrt(fit / samples), np.diag(ridge) * np.sqrt(penalty)])
        b = np.append(target * np.sqrt(fit / samples), np.zeros(n))
        best = min(least_squares(a, b, *piece, constraints.get("total")) for piece in pieces)
        yield status, fit * f[0] + penalty * f[1], best


def assert_exact(results):
    for status, value, best in results:
        assert status == "converged" and value == pytest.approx(best, rel=1e-8, abs=0)


def test_miqp_matches_enumeration_on_badly_scaled_columns():
    for seed in range(40):
        assert_exact(badly_scaled(seed, 3))


@pytest.mark.parametrize("options", [{"size": 1e-20}, {"size": 1e20}, {"giant": 1e5}, {"samples": 8}], ids=str)
def test_miqp_is_exact_in_any_units(options):
    for seed in range(4):
        assert_exact(badly_scaled(seed, 8, weights=[[1, 0], [1, 0.1]], **options))


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_miqp_is_exact_on_badly_scaled_constraints(kind):
    for seed in range(4):
        assert_exact(badly_scaled(seed, 3, oracles.KINDS[kind], n=6, s=2, weights=[[1, 0], [1, 0.1]]))


@pytest.mark.parametrize("error", [-1.0, 1.0])
def test_an_optimum_that_no_point_attains_is_not_a_proof(monkeypatch, error):
    solve = jaxmoo._gurobi.Gurobi.solve

    def mistaken(*args):
        answer = solve(*args)
        return answer._replace(value=answer.value + error)

    monkeypatch.setattr(jaxmoo._gurobi.Gurobi, "solve", mistaken)
    assert jaxmoo.scalarize(small_problem(), weights=[[1, 1]]).status[0] == "max_iter"


def test_a_large_column_hides_no_fault_of_a_small_one():
    concave = jaxmoo.Problem(lambda x: (1e4 * x[0] - 1) ** 2 - (1e-4 * x[1]) ** 2, 2, 1)
    with pytest.raises(ValueError, match="not convex"):
        jaxmoo.scalarize(concave)
    curved = jaxmoo.Problem(lambda x: (1e4 * x[0] - 1) ** 2 + jnp.logaddexp(0, 1e-4 * x[1]), 2, 1)
    with pytest.raises(ValueError, match="not quadratic"):
        jaxmoo.scalarize(curved)


def test_a_column_that_cancels_is_not_magnified():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        features, target = np.column_stack([rng.normal(size=(30, 3)), np.full(30, rng.random())]), rng.normal(size=30)
        points = jaxmoo.scalarize(jaxmoo.Problem(lambda w, d: jnp.var(d[0] @ w - d[1]), 4, 1, args=(features, target)))
        best = target.var() * (1 - (np.corrcoef(target, features[:, :3].T)[0, 1:] ** 2).max())
        assert_exact([(points.status[0], points.f[0, 0], best)])


def test_miqp_on_a_badly_scaled_concave_sum():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        (q, c), scales = oracles.random_data(6, 1, seed), 10 ** rng.uniform(-5, 5, 6)
        args = -q * scales * scales[:, None], c * scales
        points = jaxmoo.scalarize(jaxmoo.Problem(quadratics, 6, 2, args=args, bounds=(-1 / scales, 1 / scales)))
        corners = (np.array(x) for x in itertools.product([-1, 0, 1], repeat=6) if np.count_nonzero(x) <= 2)
        assert_exact([(points.status[0], points.f[0, 0], min(quadratics(x, (-q, c))[0] for x in corners))])


def test_default_weights_are_the_papers():
    problem = small_problem()
    papers = np.column_stack([np.ones(20), 2 ** (np.arange(-10, 10) + 0.5)])
    default, given = (jaxmoo.scalarize(problem, solver="gss", weights=weights) for weights in (None, papers))
    np.testing.assert_allclose(default.x, given.x, atol=1e-9)
    grid = jaxmoo._paper.weighted_sums.grid(3, 10, 1)
    assert sorted(map(tuple, (3 * grid).round())) == [(i, j, 3 - i - j) for i in range(4) for j in range(4 - i)]


def test_gss_ends_where_no_coordinate_move_helps():
    rng = np.random.default_rng(0)
    signed = rng.normal(size=(40, 6)) @ rng.normal(size=(6, 6)) + 0.3

    def objectives(w, xp=jnp):
        return xp.stack([xp.logaddexp(0, -signed @ w).mean(), w @ w / 2])

    points = jaxmoo.scalarize(jaxmoo.Problem(objectives, 6, 2), solver="gss", weights=WEIGHTS[1:5])
    assert (points.status == "converged").all()
    oracles.assert_feasible(points.x, 2)
    for weights, x in zip(WEIGHTS[1:5] / WEIGHTS[1:5].sum(axis=1, keepdims=True), points.x):
        for i in np.flatnonzero(x):
            for unit in np.eye(6):
                base = np.where(np.arange(6) == i, 0, x)
                line = minimize_scalar(lambda t, w=weights, b=base, u=unit: w @ objectives(b + t * u, np))
                assert line.fun >= weights @ objectives(x, np) - 1e-9


def test_gss_keeps_bounds_and_a_free_variable():
    target = np.array([3.0, -2, 1, 0.1])
    problem = jaxmoo.Problem(lambda x: jnp.sum((x - target) ** 2), 4, 1, bounds=(-0.5, 2), free=[3])
    np.testing.assert_allclose(jaxmoo.scalarize(problem, solver="gss").x, [[2, 0, 0, 0.1]], atol=1e-9)


@pytest.mark.parametrize("method", ["miqp", "gss", "moiht", "mospd"])
def test_solve_with_each_phase_one(method):
    problem = small_problem()
    front = jaxmoo.solve(problem, method=method, explore=False, points=200)
    oracles.assert_valid(problem, front)
    assert oracles.quality(front.f, oracles.exact_front(*problem.args, 3))[0] > 0.9


@pytest.mark.parametrize("solver", ["miqp", "gss"])
def test_time_limit(solver):
    points = jaxmoo.scalarize(small_problem(), solver=solver, time_limit=0)
    assert len(points) == 20 and (points.status == "time_limit").all()
    oracles.assert_feasible(points.x, 3)


def test_refusals():
    huber = jaxmoo.Problem(lambda x: (x @ x, jnp.sum(jnp.where(jnp.abs(x) < 50, x**2, 100 * jnp.abs(x) - 2500))), 3, 1)
    for call in (jaxmoo.scalarize, lambda problem: jaxmoo.solve(problem, method="miqp")):
        with pytest.raises(ValueError, match="objective 1 is not quadratic"):
            call(huber)
    with pytest.raises(RuntimeError, match=r"licence.*'gss'"):
        jaxmoo.scalarize(jaxmoo.Problem(lambda x: jnp.sum((x - 1) ** 2), 150, 2))
    for name, value in {"total": 1, "min_size": 0.1, "groups": np.arange(10) // 2}.items():
        with pytest.raises(ValueError, match=name):
            jaxmoo.scalarize(small_problem(**{name: value}), solver="gss")
    for weights in ([[1, -1]], [[0, 0]], [[1, 2, 3]]):
        with pytest.raises(ValueError, match="weights"):
            jaxmoo.scalarize(small_problem(), weights=weights)
