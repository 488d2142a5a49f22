"""The small kernels that call the objectives in all variables, for generic kernels and for the host."""

from typing import Any, NamedTuple

from jax import Array

from .model import Model


class At(NamedTuple):
    """A dense point."""

    x: Any


class Slopes(NamedTuple):
    f: Any  # (m,)
    jacobian: Any  # (m, n)


class Probe(NamedTuple):
    """Where to expand weights·F, and how far a root's argument keeps from 0."""

    x: Any
    weights: Any
    offset: Any


class Expansion(NamedTuple):
    jacobian: Any  # (m, n)
    hessian: Any  # (n, n) of weights·F; on the host it keeps its padding


def values(model: Model, _: tuple[()], lane: At) -> Array:
    """Kernel: F."""
    return model.whole().values(lane.x)


def slopes(model: Model, _: tuple[()], lane: At) -> Slopes:
    """Kernel: F and its Jacobian."""
    return Slopes(*model.whole().jacobian(lane.x))


def expansion(model: Model, _: tuple[()], lane: Probe) -> Expansion:
    """Kernel: the Jacobian, and the whole Hessian, which is for a small n only."""
    return Expansion(*model.whole().offset_by(lane.offset).expansion(lane.x, lane.weights)[1:])
