"""Several devices, several processes, and kernels fit for a GPU."""

import collections
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracles
import pytest

import jaxmoo
from jaxmoo._engine import compiler
from jaxmoo._engine.devices import Placement

HERE = Path(__file__).parents[1]

SHARDED = """
import sys, jax, jaxmoo, oracles
jaxmoo.solve(oracles.small_problem(), points=300, devices=jax.devices()[:3]).save(sys.argv[1] + "/newton.npz")
oracles.briefly(oracles.wide_problem(), devices=jax.devices()[:3]).save(sys.argv[1] + "/descents.npz")
"""

# The coordinator and the collectives are both bound to loopback: by default the first listens on every interface,
# and the second on the address of the host's name.
DISTRIBUTED = """
import functools, sys, jax
from jax._src.lib import _jax
path, address, rank = sys.argv[1], sys.argv[2], int(sys.argv[3])
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate")
import jaxmoo, oracles
from jax.experimental import multihost_utils
options = dict(points=300, devices=jax.devices(), checkpoint=path + "/run.npz")
stopped = jaxmoo.solve(oracles.small_problem(), callback=lambda front: rank == 1 and len(front) > 30, **options)
assert stopped.status == "stopped"
multihost_utils.sync_global_devices("saved")
jaxmoo.solve(oracles.small_problem(), **options).save(f"{path}/{rank}.npz")
solved = jaxmoo._sets.qp.solved  # as on a processor that rounds differently
jaxmoo._sets.qp.solved = lambda *arrays: solved(*arrays) * (1 + rank * 1e-12)
jaxmoo.solve(oracles.small_problem(), points=300, devices=jax.devices()).save(f"{path}/apart-{rank}.npz")
"""


def assert_same_front(path):
    np.testing.assert_allclose(jaxmoo.load(path).f, jaxmoo.solve(oracles.small_problem(), points=300).f, atol=1e-9)


def test_three_devices_give_the_front_of_one(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", SHARDED, tmp_path], cwd=HERE, env=environment, check=True)
    assert_same_front(tmp_path / "newton.npz")
    np.testing.assert_allclose(jaxmoo.load(tmp_path / "descents.npz").f, oracles.briefly(oracles.wide_problem()).f)


def test_two_processes_stop_together_and_get_the_same_front(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, "-c", DISTRIBUTED, tmp_path, address]
    processes = [subprocess.Popen([*command, rank], cwd=HERE, env=environment) for rank in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    np.testing.assert_array_equal(jaxmoo.load(tmp_path / "0.npz").x, jaxmoo.load(tmp_path / "1.npz").x)
    assert_same_front(tmp_path / "0.npz")
    np.testing.assert_array_equal(*(jaxmoo.load(tmp_path / f"apart-{rank}.npz").x for rank in "01"))
    assert_same_front(tmp_path / "apart-1.npz")


@pytest.fixture
def lowered(monkeypatch):
    """The text of each kernel that a test compiles, lowered for CUDA. None may call the host."""
    lowered, lower = {}, Placement.lower

    def export_too(self, batch, shared, lanes):
        inputs = [jax.ShapeDtypeStruct(*kind) for kind in shared + lanes]
        lowered[batch.__name__] = jax.export.export(jax.jit(batch), platforms=["cuda"])(*inputs).mlir_module()
        return lower(self, batch, shared, lanes)

    monkeypatch.setenv("JAXMOO_CACHE", "off")
    monkeypatch.setattr(compiler, "_generic", collections.OrderedDict())
    monkeypatch.setattr(Placement, "lower", export_too)
    yield lowered
    assert not [name for name, text in lowered.items() if re.search(r"custom_call @\w*(callback|lapack)", text)]


def test_first_order_kernels_lower_for_cuda(lowered):
    def objectives(x, target):
        return jax.numpy.abs(jax.numpy.tanh(x) - target).sum(), x @ x

    problem = jaxmoo.Problem(objectives, 1200, 70, args=np.linspace(-0.9, 0.9, 1200), bounds=(-2, 2))
    jaxmoo.solve(problem, callback=lambda _: True)
    assert set(lowered) >= {"lbfgs_round", "adam_round"}


@pytest.mark.parametrize("constraints", [{}, {"bounds": (-1, 1), "total": 1, "min_size": 0.1}])
def test_every_kernel_lowers_for_cuda(monkeypatch, lowered, constraints):
    monkeypatch.setattr(jaxmoo._local.scaling, "_EXACT_WORK", 0)
    n = 120 if constraints else 5  # a large n has kernels of its own

    def objectives(x, data):
        return oracles.quadratics(x, data) + jax.numpy.cosh(x).sum()

    problem = jaxmoo.Problem(objectives, n, 2, args=oracles.random_data(n, 2, 0), **constraints)
    x = jaxmoo.solve(problem, points=10).x[0]
    expected = {"slopes", "local_slopes", "local_values", "local_expansion", "mospd_step", "moiht_step", "descent_step"}
    if constraints:
        jaxmoo.mosd(problem, x, max_iter=1)
        expected |= {"sampled_derivatives", "spectral_norm", "gradient", "pool_expansion", "descent_round", "values"}
    else:
        jaxmoo.theta(problem, x)
        jaxmoo.scalarize(problem, solver="gss", weights=[1, 1])
        jaxmoo.mospd(problem, x)
        expected |= {"expansion", "direction", "along_slot", "mospd_round"}
    assert set(lowered) >= expected
