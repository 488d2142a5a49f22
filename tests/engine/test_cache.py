"""What is compiled, and the cache on disk."""

import collections
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxmoo
from jaxmoo._engine import compiler, disk
from jaxmoo._engine.devices import Placement
from jaxmoo._program import tracing


@pytest.fixture
def traced(monkeypatch):
    """The names of the kernels that are traced from now on."""
    names, lower = [], Placement.lower
    monkeypatch.setattr(Placement, "lower", lambda self, f, *rest: names.append(f.__name__) or lower(self, f, *rest))
    return names


@pytest.fixture
def restart(monkeypatch):
    """Forgets every kernel in memory."""

    def forget():
        monkeypatch.setattr(tracing, "_programs", collections.OrderedDict())
        monkeypatch.setattr(compiler, "_generic", collections.OrderedDict())

    forget()
    return forget


@pytest.fixture
def home(tmp_path, monkeypatch, restart):
    monkeypatch.setenv("JAXMOO_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def value(function=jnp.sin):
    return jaxmoo.Problem(lambda x: function(x).sum(), 2, 1).evaluate([1.0, 0])[0]


def test_another_s_compiles_nothing_and_another_function_only_its_own_kernels(traced, monkeypatch):
    data = oracles.random_data(10, 2, 0)
    jaxmoo.solve(oracles.small_problem(), points=20)
    assert len(traced) <= len(set(traced)) + 1  # the plain form has its own slopes
    monkeypatch.setenv("JAXMOO_CACHE", "off")
    traced.clear()
    for s in (2, 5):
        front = jaxmoo.solve(jaxmoo.Problem(oracles.quadratics, 10, s, args=data))
        oracles.assert_on_target(front.f, oracles.exact_front(*data, s))
    assert not traced
    jaxmoo.solve(jaxmoo.Problem(lambda x: (jnp.cosh(x - 1).sum(), x @ x), 9, 3), points=20)
    assert sorted(traced) == ["expansion", "local_expansion", "local_slopes", "local_values", "slopes", "slopes"]


def test_a_solve_from_disk_traces_nothing_and_gives_the_same_front(restart, traced):
    first = jaxmoo.solve(oracles.small_problem())
    restart()
    traced.clear()
    np.testing.assert_array_equal(jaxmoo.solve(oracles.small_problem()).x, first.x)
    assert not traced


def test_entries_are_private_and_tell_functions_apart(home, restart, traced):
    assert (value(), value(jnp.tanh)) == pytest.approx((np.sin(1), np.tanh(1)))
    restart()
    assert (value(), value(jnp.tanh)) == pytest.approx((np.sin(1), np.tanh(1))) and len(traced) == 2
    assert [path.stat().st_mode & 0o777 for path in (home, *home.iterdir())] == [0o700, 0o600, 0o600]


def swap_entries(home):
    first, second = home.iterdir()
    contents = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(contents)


def break_the_code(home):
    for path in list(home.iterdir()):
        layout, code = pickle.loads(disk.read(home, path.stem))
        disk.write(home, path.stem, pickle.dumps((layout, code[:100])))


SPOILERS = {
    "cut": lambda home: [path.write_bytes(path.read_bytes()[:-9]) for path in home.iterdir()],
    "swapped": swap_entries,
    "not loadable": break_the_code,
    "open folder": lambda home: home.chmod(0o777),
    "open files": lambda home: [path.chmod(0o660) for path in home.iterdir()],
    "a file in its place": lambda home: (home.rename(home.with_name("moved")), home.touch()),
}


@pytest.mark.parametrize("name", SPOILERS)
def test_a_spoiled_cache_costs_only_time(home, restart, traced, name):
    before = value(), value(jnp.tanh)
    SPOILERS[name](home)
    restart()
    assert (value(), value(jnp.tanh)) == before and len(traced) == 4


def test_another_release_or_machine_shares_no_entry(home, restart, traced, monkeypatch):
    value()
    restart()
    monkeypatch.setattr(compiler, "_machine", lambda: "another")
    assert value() == pytest.approx(np.sin(1)) and len(traced) == 2


def test_callbacks_and_off_write_nothing(home, monkeypatch):
    @jax.custom_jvp
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential")

    doubled.defjvps(lambda dx, *_: 2 * dx)
    assert value(doubled) == 2
    monkeypatch.setenv("JAXMOO_CACHE", "off")
    monkeypatch.chdir(home.parent)
    assert value() == pytest.approx(np.sin(1)) and not list(home.parent.iterdir())


def test_the_oldest_entries_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abcd"):
        disk.write(tmp_path, key, bytes(1000))
        os.utime(tmp_path / f"{key}.kernel", (age, age))
        disk.read(tmp_path, "a")
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


WITH_JAXS_CACHE = """
import sys, jax, jaxmoo
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert jaxmoo.Problem(lambda x: jax.numpy.exp(x).sum(), 2, 1).evaluate([0, 0]) == 2
assert not {"gurobipy", "moocore", "scipy.sparse", "scipy.spatial", "narwhals", "pandas"} & set(sys.modules)
"""


def test_processes_share_the_cache_also_beside_jaxs_own(tmp_path):
    for folder in "first", "second", "second":
        environment = os.environ | {"JAXMOO_CACHE": str(tmp_path / folder)}
        command = [sys.executable, "-c", WITH_JAXS_CACHE, tmp_path / "jax"]
        subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    assert len(list((tmp_path / "first").iterdir())) == 1
