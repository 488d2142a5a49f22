"""The `n` argument: a count, or a model whose leaves are the variables."""

import numbers
import warnings
from typing import Any

import jax
import numpy as np

from .._common import warn
from .._inputs import Structure, leaves, listing
from .._program import precision
from . import rows
from .arguments import as_array, with_bcoo
from .objectives import as_vector_function


def structure_in(given: dict[str, Any], dtype: np.dtype) -> Structure | None:
    """From a Problem's arguments; None if `n` is a number."""
    model = given["n"]
    if isinstance(model, numbers.Number) or getattr(model, "shape", None) == ():
        return None
    if type(model) in (list, tuple) and model and all(type(item) is int and item > 0 for item in model):
        raise TypeError(
            f"n must be a whole number or a pytree. For variables of shape {model}, give np.zeros({model})."
        )
    if (structure := Structure.of(model)) is None:
        raise TypeError(
            "n must be a whole number, or a pytree with arrays of floats among its leaves, such as a model's "
            f"parameters; got {type(model).__name__}, which has none."
        )
    integers = {place for place, role in enumerate(leaves.roles(model)) if role is leaves.Role.integer}
    if integers and not _traces(given, structure, dtype):
        needed = {place for place in integers if not _traces(given, Structure.of(model, integers - {place}), dtype)}
        structure, integers = Structure.of(model, needed) or structure, integers - needed
    _warn_of_integers(model, integers)
    return structure


def _warn_of_integers(model: Any, places: set[int]) -> None:
    """Zeros are how people write a variable. Other integers beside floats may be a mask or an exponent."""
    pairs = jax.tree.leaves_with_path(model)
    doubtful = [pairs[place][0] for place in sorted(places) if leaves.has_nonzero(pairs[place][1])]
    if doubtful and any(leaves.kind_of(leaf) in leaves.INEXACT for _, leaf in pairs):
        titles = listing(jax.tree_util.keystr(path, simple=True, separator=".") for path in doubtful)
        warn(
            f"The model's integer leaves {titles} are taken as variables. Write them as floats to confirm that; "
            "to keep them fixed, pass them in args, or give a mask as booleans."
        )


def _traces(given: dict[str, Any], structure: Structure | None, dtype: np.dtype) -> bool:
    """Whether the user's functions can be traced with these variables. Indices and counts fail as floats."""
    if structure is None:
        return False
    with precision(dtype), warnings.catch_warnings(action="ignore"):
        objectives, arrays = as_vector_function(
            given["objectives"], with_bcoo(given["args"]), lambda leaf, where: as_array(leaf, dtype, where, None)
        )
        functions = rows.functions(given["constraints"])

        def run(x: jax.Array, *data: jax.Array) -> None:
            objectives(structure.unravelled(x), x.dtype, *data)
            for function in functions:
                function(structure.unravelled(x))

        # A function written for 32-bit JAX may trace only in 32 bits.
        for each in {dtype, np.dtype(np.float32)}:
            try:
                jax.eval_shape(run, jax.ShapeDtypeStruct((structure.size,), each), *arrays)
            except Exception:  # Each use of a float as an index or a count has its own error.
                continue
            return True
    return False
