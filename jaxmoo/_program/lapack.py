"""LAPACK calls, one matrix at a time.

On a CPU, a call on a batch of matrices hands them to XLA's thread pool and waits. When every thread of the pool is in
such a call, none is left to do the work, and they wait for ever.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from .equations import as_function, evaluate

ROUTINES = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd triangular_solve tridiagonal
    tridiagonal_solve""".split()  # noqa: SIM905
)
"""Each one's last operand, or else its first, is a matrix with the batch's axes before it."""


def _in_a_loop(eqn: core.JaxprEqn) -> Callable[..., list[Any]] | None:
    if eqn.primitive.name not in ROUTINES:
        return None
    batch = max((atom.aval.shape for atom in eqn.invars), key=len)[:-2]  # type: ignore[attr-defined]
    if (count := math.prod(batch)) < 2:
        return None

    def call(*values: Any) -> list[Any]:
        rows = [value.reshape(count, *value.shape[len(batch) :]) for value in values]
        return [part.reshape(*batch, *part.shape[1:]) for part in lax.map(lambda row: as_function(eqn)(*row), rows)]

    return call


def one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., tuple[Any, ...]]:
    """The same function of arrays, with a loop in place of each batch, whoever made it."""

    def looped(*arrays: Any) -> tuple[Any, ...]:
        return tuple(evaluate(jax.make_jaxpr(function)(*arrays), arrays, _in_a_loop))

    looped.__name__ = function.__name__
    return looped
