"""First-order steps, against enumeration and closed forms."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest
from oracles import briefly, wide_problem
from scipy.optimize import LinearConstraint

import jaxmoo
from jaxmoo._calls import stepping
from jaxmoo._descent import descents
from jaxmoo._engine import Engine, Progress
from jaxmoo._engine.devices import Placement


@pytest.fixture
def always_descend(monkeypatch):
    monkeypatch.setattr(stepping, "by_gradients", lambda _: True)


def gap(front, reference):
    return oracles.quality(front.f, reference)[1]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_descents_end_on_the_enumerated_front(always_descend, optimizer, seed):
    problem = oracles.small_problem(seed)
    front = jaxmoo.solve(problem, optimizer=optimizer)
    assert gap(front, oracles.exact_front(*problem.args, 3)) <= 0.005
    assert front.status == ("max_iter" if optimizer else "converged")
    oracles.assert_feasible(front.x, 3)


def test_bounds_groups_and_free_variables_are_kept(always_descend):
    limits = {"bounds": ([0.05, *[-0.2] * 9], 0.3), "groups": np.arange(10) // 2, "free": [8, 9]}
    problem = jaxmoo.Problem(oracles.quadratics, 10, 2, args=oracles.random_data(10, 2, 1), **limits)
    front = jaxmoo.solve(problem)
    oracles.assert_feasible(front.x, 2, **limits)
    span = np.ptp(front.f, axis=0)
    for anchor in front.f[:: len(front) // 6]:
        assert oracles.best_on_ray(*problem.args, 2, anchor, span, **limits) >= -0.005


def ridge(x, args):
    target, scale = args
    return jnp.sum((scale * x - target) ** 2), jnp.sum((scale * x) ** 2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_thousands_of_nonzeros_in_any_units(dtype):
    rng = np.random.default_rng(0)
    target, scale = rng.normal(size=15_000), 10 ** rng.uniform(-2, 2, 15_000)
    front = jaxmoo.solve(jaxmoo.Problem(ridge, 15_000, 4500, args=(target, scale), dtype=dtype), points=100)
    kept, share = np.sort(target**2)[-4500:].sum(), np.linspace(0, 1, 500)
    exact = np.column_stack([target @ target - kept * share * (2 - share), kept * share**2])
    assert gap(front, exact) <= 0.012  # what 100 points can cover
    assert np.abs(np.interp(front.f[:, 1], *exact.T[::-1]) - front.f[:, 0]).max() <= 0.002 * kept
    assert max(len(point.support) for point in front) == 4500


def test_offsets_and_units_of_the_objectives_do_not_matter():
    plain, factors, offsets = wide_problem(), np.array([1e-6, 1e5]), np.array([1.0, -1e9])
    shifted = plain.replace(objectives=lambda x, args: factors * jnp.array(oracles.separable(x, args)) + offsets)
    f = (jaxmoo.solve(shifted).f - offsets) / factors
    assert oracles.quality(f, jaxmoo.solve(plain).f)[1] <= 0.005


def network(params, data):
    fitted = jnp.tanh(data[0] @ params["inner"]) @ params["outer"]
    return jnp.mean((fitted - data[1]) ** 2), sum(jnp.sum(leaf**2) for leaf in params.values())


def teacher(inputs, hidden, s):
    """A problem that three weights fit exactly, and those weights."""
    true = {"inner": np.zeros((inputs, hidden)), "outer": np.zeros(hidden)}
    true["inner"][[1, 3], 0], true["outer"][0] = (1.0, -0.7), 1.5
    rows = np.random.default_rng(0).normal(size=(60, inputs))
    return jaxmoo.Problem(network, true, s, args=(rows, np.tanh(rows @ true["inner"]) @ true["outer"])), true


@pytest.mark.parametrize("s", [3, 20], ids=["newton", "first-order"])
def test_a_network_leaves_the_saddle_at_its_origin(s):
    front = jaxmoo.solve(teacher(10, 6, s)[0], points=100)
    assert front.f[:, 0].min() < 1e-4 and front.f[:, 1].min() < 1e-6 and len(front) == 100


def test_a_trained_model_is_pruned_while_it_descends():
    problem, true = teacher(10, 6, 3)
    # Two large units cancel each other, so the three largest weights alone fit nothing.
    true["inner"][5, 1:3], true["outer"][1:3] = 2.0, (2.0, -2.0)
    assert briefly(problem, rounds=2, starts=true).f[:, 0].min() < 0.1 * problem.evaluate(np.zeros(66))[0]


def test_a_dense_start_is_enough_where_sparse_points_overflow():
    def objectives(x):
        barrier = -jnp.log(x[:3].min() - 4)
        return barrier + jnp.sum((x - 5) ** 2), barrier + x @ x

    start = np.full(12, 4.5)
    start[3:6] = 6
    front = briefly(jaxmoo.Problem(objectives, 12, 3), rounds=1, starts=start)
    assert np.isfinite(front.f).all() and (front.x[:, :3] > 4).all()


def test_a_function_of_positive_numbers_alone_leaves_the_origin():
    target = np.random.default_rng(0).uniform(1, 2, 200)
    front = briefly(jaxmoo.Problem(lambda x: (jnp.sum((x - target) ** 4), jnp.sum(x**1.5)), 200, 70), rounds=2)
    assert front.f[0, 0] == pytest.approx(np.sort(target**4)[:-70].sum(), rel=0.2)


def test_an_unbounded_objective_is_named():
    problem = jaxmoo.Problem(lambda x: (-jnp.sum(x), x @ x), 150, 70)
    with pytest.warns(UserWarning, match="Objective 0 .* is unbounded"):
        assert jaxmoo.solve(problem, points=20).status == "unbounded"


def test_a_run_resumes_exactly_and_knows_its_optimiser(tmp_path):
    problem, path = wide_problem(), tmp_path / "run.npz"
    whole = jaxmoo.solve(problem, points=50)
    for rounds in (1, 1, 2, 9):
        assert briefly(problem, rounds, points=50, checkpoint=path).status == "stopped"
    with pytest.raises(ValueError, match="differs in optimizer"):
        jaxmoo.solve(problem, points=50, checkpoint=path, optimizer=optax.sgd(0.1))
    np.testing.assert_array_equal(jaxmoo.solve(problem, points=50, checkpoint=path).x, whole.x)
    target, weights = problem.args
    assert 0 <= whole.f[0, 0] - np.sort(weights * target**2)[:-70].sum() <= 0.005 * np.ptp(whole.f[:, 0])


@pytest.mark.parametrize("calls", [30, 60, 120])
def test_a_run_that_is_cut_short_keeps_what_its_descents_reached(monkeypatch, calls):
    problem, left = wide_problem(), iter([1.0] * calls)
    origin = problem.evaluate(np.zeros(200))[0]
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "remaining", lambda _: next(left, 0.0))
        front = jaxmoo.solve(problem, time_limit=1)
    assert front.status == "time_limit" and front.f[:, 0].min() < origin / 2
    oracles.assert_feasible(front.x, 70)
    np.testing.assert_allclose(problem.evaluate(front.x), front.f, atol=1e-9)


def test_the_progress_line_says_how_far_the_search_is(monkeypatch):
    shares, tick = [], Progress.tick
    monkeypatch.setattr(Progress, "tick", lambda bar, *given: tick(bar, *given) or shares.append(bar._text(1)))
    briefly(wide_problem(), rounds=12, progress=True)
    percents = [int(text.split("%")[0].split()[-1]) for text in shares if "%" in text]
    assert percents == sorted(percents) and 0 < percents[-1] < 100


def test_transfers_grow_with_rounds_and_not_with_steps(monkeypatch):
    fetches, steps, fetch, run = [], [], Placement.fetch, descents.Descents.run
    monkeypatch.setattr(Placement, "fetch", lambda *args: fetches.append(1) or fetch(*args))
    monkeypatch.setattr(descents.Descents, "run", lambda *args: steps.append(ended := run(*args)) or ended)
    briefly(wide_problem(), rounds=10)
    assert sum(ended.steps.sum() for ended in steps) > 10 * len(fetches)


def test_an_optimiser_sees_the_model_in_the_users_units():
    def objectives(params):
        return jnp.sum((params["moved"] - 3000) ** 2) + jnp.sum((params["frozen"] - 1) ** 2)

    model = {"moved": np.zeros(4), "frozen": np.zeros(2), "label": "kept"}
    rules = {"moved": optax.chain(optax.add_noise(1e-6, 0.5, key=0), optax.sgd(0.4)), "frozen": optax.set_to_zero()}
    optimizer = optax.partition(rules, {"moved": "moved", "frozen": "frozen", "label": None})
    start = {"moved": np.ones(4), "frozen": np.full(2, 0.5), "label": "kept"}
    front = briefly(
        jaxmoo.Problem(objectives, model, 4, free={"moved": False, "frozen": True}),
        2,
        optimizer=optimizer,
        starts=start,
    )
    np.testing.assert_allclose(front[0].tree["moved"], 3000, rtol=1e-5)
    assert np.abs(front[0].tree["frozen"] - 1).min() > 1e-3


@pytest.mark.parametrize(
    ("limits", "options", "message"),
    [
        ({"total": 1}, {}, "total"),
        ({"min_size": 0.1}, {}, "min_size"),
        ({"constraints": LinearConstraint(np.ones(10), 0, 1)}, {}, "constraints"),
        ({}, {"explore": False}, "explore=False"),
    ],
)
def test_what_an_optimiser_cannot_keep_is_refused_by_name(limits, options, message):
    with pytest.raises(ValueError, match=f"cannot be used with .*{message}"):
        jaxmoo.solve(oracles.small_problem(**limits), optimizer=optax.adam(0.1), **options)


@pytest.mark.parametrize("optimizer", ["adam", optax.adam, optax.lbfgs()])
def test_what_is_no_plain_optimiser_is_refused(optimizer):
    with pytest.raises(TypeError, match="optimizer must"):
        jaxmoo.solve(oracles.small_problem(), optimizer=optimizer)


def test_a_total_on_a_support_too_wide_for_newton_is_refused_by_name():
    with pytest.raises(ValueError, match=r"With .*total.*, at most 4,000"):
        jaxmoo.solve(wide_problem(5000, 4001, total=1))


def test_a_small_problem_does_not_import_optax():
    code = (
        "import sys, jaxmoo; jaxmoo.solve(jaxmoo.problems.random_quadratic(10, 10, 3), points=20); print(*sys.modules)"
    )
    assert (
        "optax" not in subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, text=True).stdout
    )


def test_the_users_precision_is_left_alone():
    briefly(wide_problem(), rounds=2, optimizer=optax.adamw(0.1))
    assert not jax.config.jax_enable_x64 and jnp.ones(1).dtype == np.float32
