"""Whole models as variables and as points, against the same functions in plain JAX."""

import copy
import dataclasses
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

from jaxmoo import Front, Problem, load
from jaxmoo._calls import given_starts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = np.linspace(-1, 1, 8, dtype=np.float32).reshape(4, 2)


class Affine(NamedTuple):
    w: Any
    b: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Gate:
    w: Any
    order: Any
    squash: Any


def total(model):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(model))


def limits(problem):
    return problem._task.feasible.low.tolist(), problem._task.feasible.high.tolist()


def mixed():
    model = {"w": np.array([1.0, 2, 3]), "on": np.array([True, False, True]), "take": np.array([2, 0]), "b": 0}
    model |= {"act": lambda v: v**3, "title": "net", "depth": 2, "key": jax.random.key(1), "raw": jax.random.PRNGKey(1)}
    return model, lambda m: sum(m["act"](m["w"] * m["on"])[m["take"]][i] for i in range(m["depth"])) + m["b"], 4


def custom():
    return Gate(np.array([1.0, 2]), np.array([1, 0]), jax.nn.relu), lambda m: m.squash(m.w[m.order])[0], 2


def equinox_model():
    nn, key = pytest.importorskip("equinox").nn, jax.random.key(0)
    model = nn.Sequential([nn.MLP(2, 1, 2, 1, key=key), nn.Dropout(0.3, inference=True)])
    return model, lambda m: jax.vmap(m)(ROWS).sum(), 9


def linen_parameters():
    layer = pytest.importorskip("flax.linen").Dense(2)
    return layer.init(jax.random.key(0), ROWS), lambda p: layer.apply(p, ROWS).var(), 6


def nnx_module():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 1, rngs=rngs), nnx.BatchNorm(1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
    (model := nnx.Sequential(*layers, jax.nn.softplus)).eval()
    return model, lambda m: m(ROWS).sum(), 5


def nnx_state():
    nnx, (model, function, n) = pytest.importorskip("flax.nnx"), nnx_module()
    graph, state = nnx.split(model)
    return state, lambda state: function(nnx.merge(graph, state)), n


@pytest.mark.parametrize("make", [mixed, custom, equinox_model, linen_parameters, nnx_module, nnx_state])
def test_a_model_is_variables_point_and_start_and_survives_copying(make, tmp_path):
    model, function, n = make()
    expected, problem = pytest.approx([float(function(model))], rel=1e-5), Problem(function, model, 2)
    assert problem.n == n and problem.evaluate(model) == expected
    (x,) = given_starts.checked(problem, model)
    assert given_starts.checked(problem, [model, x, model]).tolist() == [x.tolist()] * 3
    assert pickle.loads(pickle.dumps(problem)).replace(s=1).evaluate(model) == expected
    front = Front([range(n)], [x], [[0.0]], n, tree=problem._structure, names=problem.names)
    for each in front, copy.deepcopy(front), pickle.loads(pickle.dumps(front)):
        assert [float(function(each[0].tree))] == expected and problem.evaluate(each[0].tree) == expected
    front.save(tmp_path / "front.npz")
    assert problem.evaluate(load(tmp_path / "front.npz")[0].tree) == expected
    boxed = problem.replace(bounds=jax.tree.map(lambda _: (-1, 2), model), free=jax.tree.map(lambda _: False, model))
    assert limits(pickle.loads(pickle.dumps(boxed)).replace(s=1)) == ([-1] * n, [2] * n)


def test_fixed_leaves_are_the_problems_own():
    model, function, _ = mixed()
    problem = Problem(function, model, 2)
    model["on"][0] = False
    with pytest.warns(UserWarning, match="differs.* in on,"):
        assert problem.evaluate(model) == 28


def test_integers_are_variables_unless_a_function_needs_them():
    assert Problem(total, {"w": np.arange(2), "b": 1}, 1).n == 3
    rule = {"type": "eq", "fun": lambda m: m["w"][m["at"]]}
    assert Problem(lambda m: m["w"].sum(), {"w": np.zeros(2), "at": 0}, 1, constraints=rule).names == ("w[0]", "w[1]")
    with pytest.warns(UserWarning, match="integer leaves power"):
        Problem(lambda m: jnp.sum(m["w"] ** m["power"]), {"w": np.zeros(2), "power": 2}, 1)


def test_sequences_as_models_and_as_batches():
    for model in (np.array([1.0, 2]), 4.0), [np.array([1.0, 2]), 4.0], Affine(np.array([1.0, 2]), 4.0):
        problem = Problem(total, model, 1)
        assert problem.evaluate(model).tolist() == problem.evaluate([1, 2, 4]).tolist() == [7]
        assert problem.evaluate([model, model]).tolist() == problem.evaluate([[1, 2, 4]] * 2).tolist() == [[7], [7]]
    scalars = Problem(total, [0.0, 0.0], 1)
    assert scalars.evaluate([[1, 2], [3, 4]]).tolist() == scalars.evaluate([{"0": 3}, {"1": 7}]).tolist() == [[3], [7]]
    assert Problem(total, {"a": 0.0, "b": 0.0}, 1).evaluate({"a": [1, 3], "b": [2, 4]}).tolist() == [[3], [7]]


@pytest.mark.parametrize(
    ("model", "bounds"),
    [
        (Affine(np.zeros(2), 0.0), Affine((0, 3), (-2, 1))),
        (Affine(np.zeros(2), 0.0), (Affine(0, -2), Affine(3, 1))),
        ((np.zeros(2), 0.0), ((0, 3), (-2, 1))),
        ((np.zeros(2), 0.0), [(0, 3), (-2, 1)]),
        ((np.zeros(2), 0.0), ((0, -2), (3, 1))),
        ((np.zeros(2), 0.0), Bounds([0, 0, -2], [3, 3, 1])),
        ((0.0, 0.0, 0.0), ((0, 3), (0, 3), (-2, 1))),
        ({"a": Affine(0.0, 0.0), "z": 0.0}, {"a": (0, 3), "z": [-2, 1]}),
        ({"a": (0.0, 0.0), "z": 0.0}, {"a": (0, 3), "z": Bounds(-2, 1)}),
        ({"a": np.zeros(2), "z": 0.0, "zz": abs}, {"a": ([0, 0], 3), "z": (-2, 1)}),
    ],
)
def test_bounds_in_the_structure(model, bounds):
    assert limits(Problem(lambda _: 0.0, model, 1, bounds=bounds)) == ([0, 0, -2], [3, 3, 1])


def test_two_pairs_that_can_be_read_both_ways_get_a_warning():
    with pytest.warns(UserWarning, match="bounds can mean"):
        assert limits(Problem(total, (np.zeros(2), 0.0), 2, bounds=((-3, 0), (1, 2)))) == ([-3, -3, 0], [1, 1, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Problem(total, {"f": abs, "on": True}, 1), "leaves"),
        (lambda: Problem(total, (3, 4), 1), r"np.zeros\(\(3, 4\)\)"),
        (lambda: Problem(total, Affine(np.zeros(2), 0.0), 1).evaluate(Affine(np.zeros(3), 0.0)), "at w"),
        (lambda: Problem(total, Affine(np.zeros(2), 0.0), 1).evaluate(Affine(np.zeros(2), None)), "None"),
        (lambda: Problem(total, {"v": np.zeros(2)}, 1).evaluate(custom()[0]), "leaves"),
    ],
)
def test_bad_models(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
