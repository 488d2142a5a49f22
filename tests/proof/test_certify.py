"""Certificates, against the best points of every convex piece."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import special
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxmoo
from jaxmoo import problems
from jaxmoo._engine import Progress

N, S = 6, 2


def optima(values, n, s, rows=(), shares=9, **constraints):
    """The points that minimise some weighted sums on each piece. Rows are functions that must not be negative."""
    total, found = constraints.get("total"), []
    kept = [{"type": "ineq", "fun": row} for row in rows]
    kept += [{"type": "eq", "fun": lambda x: x.sum() - total}] * (total is not None)
    for low, high in oracles.pieces(n, s, **constraints):
        x = np.clip(0.1, low, high)
        for share in np.linspace(0.01, 0.99, shares):
            weights, limits = np.array([share, 1 - share]), list(zip(low, high))
            x = minimize(lambda x, w=weights: w @ values(x), x, method="SLSQP", bounds=limits, constraints=kept).x
            if all(np.min(row(x)) >= -1e-7 for row in rows) and (total is None or abs(x.sum() - total) < 1e-7):
                found.append(np.clip(x, low, high))
    return np.array(found)


def claimed(x, m=2):
    """A front with these points and false values."""
    return jaxmoo.Front(np.tile(np.arange(x.shape[1]), (len(x), 1)), x, np.full((len(x), m), -1e9), x.shape[1])


def true_gap(certificate, f):
    sign = np.where(np.isin(np.arange(f.shape[1]), certificate.front.maximize), -1, 1)
    ours, f = certificate.front.f * sign, f * sign
    span = np.where(np.ptp(ours, axis=0) > 0, np.ptp(ours, axis=0), np.abs(ours[0]))
    f = f[(f <= ours.max(axis=0) + 10 * span).all(axis=1)]
    return ((ours[:, None] - f) / span).max(axis=2).min(axis=0).max(initial=0)


def interrupted_after(monkeypatch, rounds):
    count = itertools.count(1)

    def phase(self, text, **_):
        assert "gap" in text
        if next(count) >= rounds:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "phase", phase)


def assert_sound(problem, x, monkeypatch, **options):
    """For all the points, for those without the best support, and for the worst alone; whole, and cut short."""
    f, certificates = problem.evaluate(x), []
    score = f @ np.where(np.isin([0, 1], problem.maximize), -1, 1)
    others = ((x != 0) != (x[score.argmin()] != 0)).any(axis=1)
    for given in x, x[others] if others.any() else x, x[[score.argmax()]]:
        certificates.append(jaxmoo.certify(problem, claimed(given), **options))
        assert certificates[-1].proved and certificates[-1].gap <= options.get("gap", 0.005)
        with monkeypatch.context() as patch:
            interrupted_after(patch, 1)
            certificates.append(jaxmoo.certify(problem, claimed(given), **options))
    for certificate in certificates:
        assert true_gap(certificate, f) <= certificate.gap + 1e-5
        np.testing.assert_allclose(certificate.front.f, problem.evaluate(certificate.front.x), atol=1e-9)
    return certificates


@pytest.mark.parametrize("kind", ["none", *oracles.KINDS])
def test_quadratics_under_each_kind_of_constraint(kind, monkeypatch):
    for seed in range(2):
        rng, data = np.random.default_rng(seed), oracles.random_data(N, 2, seed, kappa=30)
        drawn = (oracles.random_constraints(kind, rng) if kind != "none" else {} for _ in itertools.count())
        limits = next(each for each in drawn if len(list(oracles.pieces(N, S, **each))) > 1)
        x = optima(lambda x, data=data: oracles.quadratics(x, data), N, S, shares=5, **limits)
        for certificate in assert_sound(jaxmoo.Problem(oracles.quadratics, N, S, args=data, **limits), x, monkeypatch):
            oracles.assert_feasible(certificate.front.x, S, **limits)


def test_a_portfolio_under_linear_and_convex_limits(monkeypatch):
    rng = np.random.default_rng(0)
    factors, mean, exposure = rng.normal(size=(N, 9)), rng.uniform(0, 1, N), rng.normal(size=N)
    covariance, held = factors @ factors.T / 9, np.eye(N)[0]
    limits = {"leverage": 1.4, "previous": held, "turnover": 2.1, "constraints": LinearConstraint(exposure, -0.3, 0.3)}
    problem = problems.portfolio(mean, covariance, 3, bounds=(-0.5, 1), maximize="return", **limits)
    rows = [lambda x: [1.4 - np.abs(x).sum(), 2.1 - np.abs(x - held).sum(), 0.3 - exposure @ x, 0.3 + exposure @ x]]
    x = optima(lambda x: [x @ covariance @ x, -mean @ x], N, 3, rows, shares=5, bounds=(-0.5, 1), total=1)
    for certificate in assert_sound(problem, x, monkeypatch, gap=0.01):
        assert min(min(rows[0](point)) for point in certificate.front.x) >= -1e-8


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("build", [problems.least_squares, problems.logistic])
def test_linear_models_know_that_they_are_convex(build, intercept, monkeypatch):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, N)) + 0.7 * rng.normal(size=(40, 1))
    y = 1.0 * (X @ rng.normal(size=N) + 3 * rng.normal(size=40) > 1)
    design = np.column_stack([X, np.ones(40)])[:, : N + intercept]

    def values(w):
        losses = -special.log_expit((2 * y - 1) * (design @ w)) if build is problems.logistic else (design @ w - y) ** 2
        return [losses.mean(), w[:N] @ w[:N] / 2]

    x = optima(values, N + intercept, S, free=[N] * intercept)
    assert_sound(build(X, y, S, standardize=False, intercept=intercept), x, monkeypatch)


def test_one_objective_is_best_subset_selection():
    q, c = oracles.random_data(10, 1, 3, kappa=100)
    problem, least = jaxmoo.Problem(oracles.quadratics, 10, 3, args=(q, c)), oracles.exact_front(q, c, 3)
    certificate = jaxmoo.certify(problem, jaxmoo.Front([[0]], [[0.1]], [[0.0]], 10), gap=1e-6)
    assert certificate.proved and certificate.front.f == pytest.approx(least, rel=1e-6)
    assert certificate.plot().collections


def test_the_gap_shrinks_with_time_and_is_drawn(monkeypatch):
    data = oracles.random_data(10, 2, 0, kappa=100)
    problem, exact = jaxmoo.Problem(oracles.quadratics, 10, 3, args=data), oracles.exact_front(*data, 3)
    front = jaxmoo.solve(problem)
    gaps = [jaxmoo.certify(problem, front, time_limit=0).gap]
    for rounds in 1, 3, 1000:
        interrupted_after(monkeypatch, rounds)
        certificate = jaxmoo.certify(problem, front)
        assert true_gap(certificate, exact) <= certificate.gap and certificate.proved == (certificate.gap <= 0.005)
        gaps.append(certificate.gap)
    assert gaps == sorted(gaps, reverse=True) and gaps[0] > gaps[1] > 0.005 >= gaps[-1]
    assert "not ruled out (gap 0.005)" in [text.get_text() for text in certificate.plot().get_legend().get_texts()]


def test_a_function_that_the_user_vouches_for(monkeypatch):
    centre = np.random.default_rng(0).normal(size=N)

    def values(x, xp=np):
        return xp.stack([xp.exp(x - centre).sum() - x.sum() + xp.exp(x.sum() / 2), ((x + centre) ** 4).sum()])

    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1.5)
    problem = jaxmoo.Problem(lambda x: values(x, jnp), N, S, bounds=(-1, 1), constraints=ball)
    x = optima(values, N, S, [lambda x: 1.5 - x @ x], shares=5, bounds=(-1, 1))
    with pytest.raises(ValueError, match=r"'f1'.*convex=True"):
        jaxmoo.certify(problem, claimed(x))
    assert_sound(problem, x, monkeypatch, convex=True, gap=0.01)


def saddle(excess, reach, dtype):
    """A quadratic that falls by excess·t² along (t, −t, 0), and its least value in the box."""
    q = np.array([[2, 2 + excess, 0], [2 + excess, 2, 0], [0, 0, 2]], dtype)
    problem = jaxmoo.Problem(lambda x, q: x @ q @ x / 2 - x[2], 3, 3, args=q, bounds=(-reach, reach), dtype=dtype)
    return problem, -0.25 - (float(q[0, 1]) - 2) * reach**2


@pytest.mark.parametrize(("excess", "reach"), [(2e-4, 500), (2e-4, 1), (3e-7, 1e4), (0, 1)])
def test_a_negative_eigenvalue_is_judged_by_its_cost_in_the_box(excess, reach):
    problem, least = saddle(excess, reach, np.float32)
    if excess * reach > 0.01:
        with pytest.raises(ValueError, match=r"not convex.*ridge"):
            jaxmoo.certify(problem, claimed(np.eye(3), 1))
        return
    certificate = jaxmoo.certify(problem, claimed(np.eye(3), 1), gap=0.02)
    assert true_gap(certificate, np.array([[least]])) <= certificate.gap
    assert certificate.proved == (reach == 1)


def test_a_quadratic_is_checked_where_the_other_objective_is_finite():
    def problem(q):
        return jaxmoo.Problem(lambda x, q: (x @ q @ x, -jnp.log(x @ mean)), 3, 1, args=q, bounds=(0, 1), total=1)

    mean, q = np.array([1.0, 2, 3]), np.diag([1.0, 2, 4]) + 0.3
    certificate = jaxmoo.certify(problem(q), claimed(np.eye(3)[:1]), convex=True)
    assert certificate.proved
    np.testing.assert_allclose(certificate.front.f, np.column_stack([q.diagonal(), -np.log(mean)]))
    with pytest.raises(ValueError, match="'f1' is a quadratic that is not convex"):
        jaxmoo.certify(problem(q + 1.5 * (1 - np.eye(3))), claimed(np.eye(3)), convex=True)


def test_a_derivative_that_is_no_subgradient_is_not_used():
    """At 0, JAX gives this cost a slope of 0, though it falls to the right."""
    gains = np.array([0.5, 3, 1])

    def cost(x):
        return 5 + (gains + 0.2) @ jax.nn.relu(-x) - gains @ jax.nn.relu(x)

    problem = jaxmoo.Problem(cost, 3, 1, bounds=([0, 0, -1], 1))
    certificate = jaxmoo.certify(problem, claimed(np.zeros((1, 3)), 1), convex=True)
    assert certificate.proved and certificate.front.f[0, 0] == pytest.approx(2, rel=0.005)


@pytest.mark.parametrize("size", [0, 1e-12, 1e7])
def test_a_front_that_says_nothing_of_the_ranges_is_mended(size):
    q, c = oracles.random_data(N, 2, 0, kappa=30)
    q[1], c[1] = np.eye(N), 0
    certificate = jaxmoo.certify(jaxmoo.Problem(oracles.quadratics, N, S, args=(q, c)), claimed(size * np.eye(N)[:1]))
    exact = oracles.exact_front(q, c, S)
    assert certificate.proved and true_gap(certificate, exact) <= certificate.gap
    assert certificate.front.f[:, 0].min() == pytest.approx(exact[:, 0].min(), rel=0.005)


@pytest.mark.parametrize(
    ("objectives", "options", "message"),
    [
        (lambda x: (x @ x, x[0], x[1]), {}, "one or two objectives"),
        (lambda x: (x @ x, x[0] * x[1] + x[2]), {}, "'f2' is a quadratic that is not convex"),
        (lambda x: (x @ x, jnp.sin(3 * x).sum()), {"convex": True}, "'f2' is not convex.*tangent"),
        (lambda x: (jnp.exp(x).sum(), jnp.exp(-x).sum()), {"convex": True}, "Give bounds"),
        (lambda x: (x @ x, x[0]), {"gap": 0}, "gap"),
    ],
)
def test_refusals(objectives, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmoo.certify(jaxmoo.Problem(objectives, N, S), claimed(np.eye(N) - np.eye(N)[::-1] / 2), **options)
