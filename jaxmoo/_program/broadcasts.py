"""Finding a column (k, 1) that meets a vector (k,), and so makes a k × k table where k values were meant."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

# A column that came as one; a column that the function made on purpose; a vector as a row (1, k); and one
# repeated straight to (k, k), as `where` does unasked.
_COLUMN, _MADE, _ROW, _REPEATED = "column", "made", "row", "repeated"
_EXPANDING = {"broadcast_in_dim", "reshape"}
_NOT_ENTRYWISE = {"dot_general", "concatenate", "gather", "pad"}


def crossed_size(jaxpr: Any, trace_again: Callable[[], Any]) -> int | None:
    """The k of the first such meeting in a traced function, if it has one."""
    found: list[tuple[int, bool]] = []
    _walk(jaxpr, [_as_given(var) for var in jaxpr.invars], found)
    return next((size for size, certain in found if certain or _promotes_a_rank(trace_again)), None)


def _promotes_a_rank(trace_again: Callable[[], Any]) -> bool:
    """Whether any broadcast was left to JAX, since one that the user spelled out is meant."""
    try:
        with jax.numpy_rank_promotion("raise"):
            trace_again()
    except ValueError:
        return True
    return False


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _as_given(atom: Any) -> str | None:
    shape = _shape(atom)
    return _COLUMN if len(shape) == 2 and shape[0] > 1 and shape[1] == 1 else None


def _walk(jaxpr: Any, inputs: Sequence[str | None], found: list[tuple[int, bool]]) -> list[str | None]:
    tags = {var: _as_given(var) for var in jaxpr.constvars} | dict(zip(jaxpr.invars, inputs))

    def read(atoms: Sequence[Any]) -> list[str | None]:
        return [None if isinstance(atom, core.Literal) else tags[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        given, bodies = read(eqn.invars), list(core.jaxprs_in_params(eqn.params))
        if eqn.primitive.name in ("jit", "custom_jvp_call", "remat2") and len(bodies) == 1:
            tags.update(zip(eqn.outvars, _walk(bodies[0], given, found)))
            continue
        for body in bodies:
            _walk(body, [_as_given(var) for var in body.invars], found)
        tags.update((var, _result(eqn, given, var, found)) for var in eqn.outvars)
    return read(jaxpr.outvars)


def _result(eqn: core.JaxprEqn, given: list[str | None], result: Any, found: list[tuple[int, bool]]) -> str | None:
    name, shape = eqn.primitive.name, _shape(result)
    square = len(shape) == 2 and shape[0] == shape[1] > 1
    if name in _EXPANDING and len(_shape(eqn.invars[0])) < 2:
        along_last = len(shape) == 2 and eqn.params.get("broadcast_dimensions") == (1,)
        if along_last:
            return _REPEATED if square else _ROW
        return _MADE if _as_given(result) else None
    if name in _NOT_ENTRYWISE:
        return _as_given(result)
    if square and _COLUMN in given and (_ROW in given or _REPEATED in given):
        found.append((shape[0], _REPEATED in given))
    if _as_given(result):
        return _MADE if _MADE in given and _COLUMN not in given else _COLUMN
    if name in ("broadcast_in_dim", "convert_element_type"):
        return given[0]
    return None
