"""The kernels that call the user's function: values, Jacobians and Hessians, on all of x or on a support.

Their outputs are the objectives, followed by the values of any constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .model import Model, Objectives

WIDE_BLUR = 0.2


class At(NamedTuple):
    """A dense point."""

    x: Any


class Sparse(NamedTuple):
    """A point on its support."""

    index: Any
    z: Any


class Slopes(NamedTuple):
    f: Any  # (outputs,)
    jacobian: Any


class Probe(NamedTuple):
    """Where to expand weights·F, how far a root's argument keeps from 0, and how blurred the kinks are."""

    x: Any
    weights: Any
    offset: Any
    blur: Any


class Expansion(NamedTuple):
    f: Any
    jacobian: Any
    hessian: Any  # of weights·F


def values(model: Model, _: tuple[()], lane: At) -> Array:
    return model.joint().whole().values(lane.x)


def slopes(model: Model, _: tuple[()], lane: At) -> Slopes:
    return Slopes(*model.joint().whole().jacobian(lane.x))


def gradient(model: Model, _: tuple[()], lane: Probe) -> Array:
    return model.joint().blurred(lane.blur).whole().gradient(lane.x, lane.weights)


def expansion(model: Model, _: tuple[()], lane: Probe) -> Expansion:
    """The whole Hessian is for a small n only."""
    return _far_sighted(model, lambda model: model.whole().offset_by(lane.offset), lane.x, lane.weights, lane.blur)


def kink_arguments(model: Model, _: tuple[()], lane: At) -> tuple[tuple[Array, ...], ...]:
    """The values that each kink acts on."""
    return tuple(model.program.kink_arguments(model.arrays.data, lane.x * model.arrays.x_scale))


def _for_newton(model: Model, blur: Array) -> Model:
    """Newton's method takes limits on distances as they are, so those alone need no blur."""
    return model.joint().blurred(blur) if model.program.needs_blur else model.joint()


def local_values(model: Model, _: tuple[()], lane: tuple[Sparse, Array]) -> Array:
    (index, z), blur = lane
    return _for_newton(model, blur).on(index).values(z)


def local_slopes(model: Model, _: tuple[()], lane: Sparse) -> Slopes:
    return Slopes(*model.joint().on(lane.index).jacobian(lane.z))


def local_expansion(model: Model, _: tuple[()], lane: tuple[Sparse, Array, Array]) -> Expansion:
    (index, z), weights, blur = lane
    return Expansion(*_for_newton(model, blur).on(index).expansion(z, weights))


def pool_expansion(model: Model, _: tuple[()], lane: tuple[Sparse, Array, Array]) -> Expansion:
    """`expansion`, on a support and a shortlist of other variables."""
    (index, z), weights, blur = lane
    return _far_sighted(model, lambda model: model.on(index), z, weights, blur)


def _far_sighted(model: Model, part: Callable[[Model], Objectives], z: Array, weights: Array, blur: Array) -> Expansion:
    """A model for long steps. These cross many kinks, so its curvature is that of a wide blur."""
    model = model.joint()
    if model.program.smooth is None:
        return Expansion(*part(model).expansion(z, weights))
    return Expansion(*part(model.blurred(blur)).jacobian(z), part(model.blurred(WIDE_BLUR)).hessian(z, weights))
