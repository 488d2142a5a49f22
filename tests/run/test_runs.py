"""Runs that end early, resume, share a process, or lose Gurobi."""

import shutil
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gurobipy
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import assert_on_target, assert_valid, exact_front, small_problem

import jaxmoo
from jaxmoo import _engine
from jaxmoo._engine.devices import Placement
from jaxmoo._run import checkpoint, schema

DATA = Path(__file__).parents[1] / "data"


def after(rounds, action=lambda: True):
    """A callback that acts on its `rounds`-th call."""
    count = iter(range(1, 10**6))
    return lambda _: next(count) == rounds and action()


def assert_same(front, other):
    np.testing.assert_array_equal(front.x, other.x)
    np.testing.assert_array_equal(front.f, other.f)
    assert (front.status, front.gurobi_calls) == (other.status, other.gurobi_calls)


def test_no_time_still_gives_a_valid_front():
    front = jaxmoo.solve(small_problem(), time_limit=0)
    assert front.status == "time_limit"
    assert_valid(small_problem(), front)


@pytest.mark.parametrize("explore", [True, False])
def test_the_clock_may_run_out_at_any_call(monkeypatch, explore):
    problem = small_problem()
    for calls in (1, 4, 7, 10, 14, 25, 40):
        left = iter([1.0] * calls)
        with monkeypatch.context() as patch:
            patch.setattr(_engine.Engine, "remaining", lambda _, left=left: next(left, 0.0))
            front = jaxmoo.solve(problem, explore=explore, time_limit=1)
        assert front.status == "time_limit"
        assert_valid(problem, front)


def test_a_callback_sees_valid_fronts_and_can_stop_the_run():
    problem, seen = small_problem(), []
    front = jaxmoo.solve(problem, callback=lambda front: seen.append(front) or len(seen) == 8)
    assert front.status == "stopped" and len(seen) == 8
    for each in seen:
        assert_valid(problem, each)
    np.testing.assert_array_equal(front.f, seen[-1].f)


def test_ctrl_c_returns_the_front_so_far():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        front = jaxmoo.solve(small_problem(), callback=after(8, lambda: signal.raise_signal(signal.SIGINT)))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert front.status == "interrupted" and len(front) > 5
    assert_valid(small_problem(), front)


@pytest.mark.parametrize("explore", [True, False])
def test_a_run_stopped_at_any_round_resumes_exactly(tmp_path, explore):
    problem, options = small_problem(1), {"explore": explore, "points": 200}
    whole = jaxmoo.solve(problem, **options)
    for rounds in (1, 2, 4, 7, 12, 18):
        path = tmp_path / f"{rounds}.npz"
        jaxmoo.solve(problem, checkpoint=path, callback=after(rounds), **options)
        assert_same(jaxmoo.solve(problem, checkpoint=path, **options), whole)
    assert_same(jaxmoo.solve(problem, checkpoint=path, time_limit=0, **options), whole)


KILLED_WHILE_WRITING = """
import os, signal, sys
import jaxmoo, oracles

rounds, sync = [], os.fsync
def dying(descriptor):
    if len(rounds) > 8:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    sync(descriptor)
os.fsync = dying
jaxmoo.solve(oracles.small_problem(), checkpoint=sys.argv[1], callback=rounds.append)
"""


def test_a_process_killed_while_writing_resumes_exactly(tmp_path):
    path = tmp_path / "run.npz"
    done = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path], cwd=DATA.parent, check=False)
    assert done.returncode == -signal.SIGKILL and path.exists()
    assert_same(jaxmoo.solve(small_problem(), checkpoint=path), jaxmoo.solve(small_problem()))


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path):
    path, problem = tmp_path / "run.npz", small_problem()
    jaxmoo.solve(problem, checkpoint=path, time_limit=0)
    saved = path.read_bytes()
    doubled = jaxmoo.Problem(lambda x, args: 2 * oracles.quadratics(x, args), 10, 3, args=problem.args)
    others = {
        "data": (small_problem(1), {}),
        "objectives": (doubled, {}),
        "constraints": (small_problem(bounds=(-9, 9)), {}),
        "seed": (problem, {"seed": 1}),
    }
    for cause, (other, options) in others.items():
        with pytest.raises(ValueError, match=f"run.npz.*{cause}"):
            jaxmoo.solve(other, checkpoint=path, **options)
        assert path.read_bytes() == saved
    for contents in (saved[:300], (DATA / "front-v1.npz").read_bytes()):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=r"run\.npz"):
            jaxmoo.solve(problem, checkpoint=path)
        assert path.read_bytes() == contents


def test_a_checkpoint_tells_apart_functions_with_tiny_domains(tmp_path):
    def problem(radius):
        return jaxmoo.Problem(lambda x: (x.sum(), -jnp.log(radius**2 - x @ x)), 4, 2)

    for _ in range(2):
        jaxmoo.solve(problem(1e-3), checkpoint=tmp_path / "run.npz", time_limit=0)
    with pytest.raises(ValueError, match="differs in objectives"):
        jaxmoo.solve(problem(2e-3), checkpoint=tmp_path / "run.npz")


def version_1_problem():
    """Its data are exact in binary, so the saved digest holds on any machine."""
    q = np.array([np.eye(10) + np.eye(10, k=1) / 4 + np.eye(10, k=-1) / 4, np.diag(np.arange(1.0, 11))])
    return jaxmoo.Problem(oracles.quadratics, 10, 3, args=(q, (np.arange(20).reshape(2, 10) * 7 % 11 - 5) / 4))


def saved_points(path):
    with np.load(path, allow_pickle=False) as saved:
        return saved["points.f" if "points.f" in saved else "run.found.f"]


@pytest.mark.parametrize(("name", "points"), [("v1-early", 40), ("v1", None), ("v1-late", 40), ("v2", 40)])
def test_another_releases_checkpoint_opens_and_finishes_with_no_point_lost(tmp_path, name, points):
    problem, path = version_1_problem(), shutil.copy(DATA / f"checkpoint-{name}.npz", tmp_path)
    found = saved_points(path)
    opened = jaxmoo.solve(problem, checkpoint=path, points=points, time_limit=0).f
    assert set(map(tuple, opened)) <= set(map(tuple, found)) and len(opened) == min(len(found), points or 2000)
    front = jaxmoo.solve(problem, checkpoint=path, points=points)
    assert front.status == "converged"
    step = np.abs(np.diff(front.f, axis=0)).min(axis=1).max()  # what thinning may cost
    assert jaxmoo.metrics.epsilon(front, found) <= (1e-7 if len(found) <= len(front) else step)
    if points is None:
        assert_on_target(front.f, exact_front(*problem.args, 3))


@pytest.mark.parametrize("version", [1, 2])
def test_another_releases_finished_checkpoint_returns_its_front(tmp_path, version):
    path = shutil.copy(DATA / f"checkpoint-v{version}-finished.npz", tmp_path)
    front = jaxmoo.solve(version_1_problem(), checkpoint=path, points=40, time_limit=0)
    assert_same(front, jaxmoo.load(DATA / "front-v1-finished.npz"))


def test_a_run_resumed_from_another_release_then_resumes_exactly(tmp_path, monkeypatch):
    problem, paths = small_problem(), [tmp_path / "whole.npz", tmp_path / "broken.npz"]
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "release_tag", lambda: "another")
        jaxmoo.solve(problem, checkpoint=paths[0], callback=after(8))
    shutil.copy(*paths)
    jaxmoo.solve(problem, checkpoint=paths[1], callback=after(6))
    assert_same(*(jaxmoo.solve(problem, checkpoint=path) for path in paths))


def test_a_full_disk_does_not_lose_the_run(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    fill_disk = after(3, lambda: monkeypatch.setattr(schema, "write", fail))
    with pytest.warns(UserWarning, match="No space left"):
        front = jaxmoo.solve(small_problem(), checkpoint=tmp_path / "run.npz", callback=fill_disk)
    assert_same(front, jaxmoo.solve(small_problem()))


def test_threads_do_not_disturb_each_other():
    problems = [small_problem(seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda problem: (jaxmoo.solve(problem), jaxmoo.moiht(problem, 2, L=3)), problems))
    for problem, (front, points) in zip(problems, together):
        assert_same(front, jaxmoo.solve(problem))
        np.testing.assert_array_equal(points.x, jaxmoo.moiht(problem, 2, L=3).x)
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("method", ["mohyb", "miqp"])
def test_without_a_licence_solve_warns_once_and_reaches_its_target(tmp_path, monkeypatch, method):
    (tmp_path / "gurobi.lic").write_text("TYPE=ACADEMIC\nVERSION=1\nKEY=broken\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    problem = small_problem()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        front = jaxmoo.solve(problem, method=method)
    assert ["licence" in str(warning.message) for warning in caught] == [True]
    assert front.gurobi_calls == 0
    assert_on_target(front.f, exact_front(*problem.args, 3))


def test_without_a_licence_exact_calls_stay_exact_or_raise(monkeypatch):
    def expired(*_, **__):
        raise gurobipy.GurobiError(10009, "License expired")

    monkeypatch.setattr(gurobipy, "Env", expired)
    with pytest.raises(RuntimeError, match=r"licence.*GRB_LICENSE_FILE"):
        jaxmoo.moiht(small_problem(), 2, subproblem="full")
    outcomes = set()
    for seed in range(12):
        slopes = np.random.default_rng(seed).normal(size=(2, 6))
        try:
            value = jaxmoo.theta_l(jaxmoo.Problem(oracles.linear, 6, 3, args=slopes), np.zeros(6), 1).value
        except RuntimeError as error:
            outcomes.add("licence" in str(error) and "raised")
        else:
            outcomes.add(value == pytest.approx(oracles.theta(np.zeros(6), slopes, 1, 3), abs=1e-7) and "exact")
    assert outcomes == {"raised", "exact"}


def test_gurobi_prints_nothing(capfd):
    assert jaxmoo.moiht(small_problem(), 2, subproblem="full", max_iter=1).gurobi_calls
    assert capfd.readouterr() == ("", "")


def test_the_search_of_a_quadratic_calls_no_device(monkeypatch):
    calls, fetch, advance = [], Placement.fetch, jaxmoo._search.Search.advance

    def watched(*args):
        with monkeypatch.context() as patch:
            patch.setattr(Placement, "fetch", lambda *args: calls.append(1) or fetch(*args))
            return advance(*args)

    monkeypatch.setattr(jaxmoo._search.Search, "advance", watched)
    oracles.assert_on_target(jaxmoo.solve(small_problem()).f, oracles.exact_front(*oracles.random_data(10, 2, 0), 3))
    assert not calls


def test_transfers_grow_with_rounds_and_not_with_iterations(monkeypatch):
    calls, call = [], Placement.fetch
    monkeypatch.setattr(Placement, "fetch", lambda *args: calls.append(1) or call(*args))
    problem = jaxmoo.Problem(oracles.quadratics, 10, 3, args=oracles.random_data(10, 2, 0))
    counts = {}
    jaxmoo.lipschitz(problem)  # its first use checks the function
    for steps in (10, 150, 1500):
        calls.clear()
        points = jaxmoo.moiht(problem, np.arange(10.0), L=1e5, max_iter=steps)
        counts[points.iterations[0]] = len(calls)
    assert counts[10] < counts[150] < counts[1500] <= counts[10] + 1500 // 100
