"""The small kernels that call the objectives in all variables, for generic kernels and for the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .model import Model, Objectives

WIDE_BLUR = 0.2


class At(NamedTuple):
    """A dense point."""

    x: Any


class OnSupport(NamedTuple):
    """A sparse point, and how blurred the kinks are."""

    index: Any
    z: Any
    blur: Any


class Local(NamedTuple):
    z: Any


class Slopes(NamedTuple):
    f: Any  # (m,)
    jacobian: Any  # (m, n)


class Probe(NamedTuple):
    """Where to expand weights·F, how far a root's argument keeps from 0, and how blurred the kinks are."""

    x: Any
    weights: Any
    offset: Any
    blur: Any


class Expansion(NamedTuple):
    """Of the objectives, followed by any constraints."""

    f: Any
    jacobian: Any  # (m, n)
    hessian: Any  # (n, n) of weights·F; on the host it keeps its padding


def values(model: Model, _: tuple[()], lane: At) -> Array:
    """Kernel: F."""
    return model.whole().values(lane.x)


def joint_values(model: Model, _: tuple[()], lane: At) -> Array:
    """Kernel: F, and then the constraints' values."""
    return model.joint().whole().values(lane.x)


def slopes(model: Model, _: tuple[()], lane: At) -> Slopes:
    """Kernel: F and then the constraints' values, and their Jacobian."""
    return Slopes(*model.joint().whole().jacobian(lane.x))


def local_slopes(model: Model, _: tuple[()], lane: OnSupport) -> tuple[Array, Array, Local]:
    """Kernel: the same on a support: the true values, and the values and Jacobian with the kinks blurred."""
    joint = model.joint()
    soft, jacobian = joint.blurred(lane.blur).on(lane.index).jacobian(lane.z)
    return joint.on(lane.index).values(lane.z), soft, Local(jacobian)


def expansion(model: Model, _: tuple[()], lane: Probe) -> Expansion:
    """Kernel: the Jacobian, and the whole Hessian, which is for a small n only."""
    return far_sighted(model, lambda model: model.whole().offset_by(lane.offset), lane.x, lane.weights, lane.blur)


def far_sighted(model: Model, part: Callable[[Model], Objectives], z: Array, weights: Array, blur: Array) -> Expansion:
    """A model for long steps. These cross many kinks, so its curvature is that of a wide blur."""
    model = model.joint()
    if model.program.smooth is None:
        return Expansion(*part(model).expansion(z, weights))
    return Expansion(*part(model.blurred(blur)).jacobian(z), part(model.blurred(WIDE_BLUR)).hessian(z, weights))


def kink_arguments(model: Model, _: tuple[()], lane: At) -> tuple[tuple[Array, ...], ...]:
    """Kernel: the values that each kink acts on."""
    return tuple(model.program.kink_arguments(model.arrays.data, lane.x[: model.program.n] * model.arrays.x_scale))
