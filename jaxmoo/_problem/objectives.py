"""The forms in which objectives may be given, as one function that returns a vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Convex:
    """Ready-made objectives, which are convex when those in `maximize` are maximised."""

    function: Callable[..., Any]
    maximize: tuple[int, ...] = ()

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def as_vector_function(
    objectives: Any, args: Any, read: Callable[[Any, str], Any]
) -> tuple[Callable[..., jax.Array], list[Any]]:
    """A function (x, dtype, *arrays) -> (m,), and the arrays: the leaves of `args` that `read(leaf, name)` accepts."""
    several = isinstance(objectives, Sequence)
    functions = list(objectives) if several else [objectives]
    if not functions or not all(map(callable, functions)):
        raise TypeError(f"objectives must be a function, or a sequence of one or more; got {objectives!r}.")
    leaves, tree = jax.tree_util.tree_flatten_with_path(args)
    arrays = [read(leaf, f"args{jax.tree_util.keystr(path)}") for path, leaf in leaves]

    def function(x: Any, dtype: Any, *traced: jax.Array) -> jax.Array:
        supply = iter(traced)
        data = jax.tree.unflatten(
            tree, [leaf if array is None else next(supply) for (_, leaf), array in zip(leaves, arrays)]
        )
        results = [call(each, x) if args is None else call(each, x, data) for each in functions]
        values = results if several else results[0]
        parts = values if isinstance(values, tuple | list) else [values]
        if not parts or not all(isinstance(part, jax.Array | np.ndarray | np.number | float | int) for part in parts):
            raise TypeError(f"The objectives must return numbers: an array, a tuple or a list; got {values!r}.")
        shapes = [jnp.shape(part) for part in parts]
        if any(len(shape) > 1 or (parts is values and shape not in ((), (1,))) for shape in shapes):
            raise ValueError(
                f"Each objective must be a scalar, but the shapes returned are {', '.join(map(str, shapes))}. "
                "Reduce each to one number, with jnp.sum or jnp.mean."
            )
        if any(jnp.iscomplexobj(part) for part in parts):
            raise TypeError("The objectives must be real; take jnp.abs or jnp.real of a complex value.")
        return jnp.concatenate([jnp.asarray(part, dtype).ravel() for part in parts])

    return function, [array for array in arrays if array is not None]


def call(function: Callable[..., Any], x: Any, *data: Any) -> Any:
    try:
        return function(x, *data)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "The objectives pass x or args to NumPy, which JAX cannot trace. Use jax.numpy (jnp) in place of numpy."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            "The objectives use x or args as a Python value, in `if`, `float()` or `math`, which JAX cannot trace. "
            "Use jax.numpy: jnp.where or jax.lax.cond for a branch."
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise TypeError("The objectives index with a mask, which JAX cannot trace. Use jnp.where.") from error
    except TypeError as error:
        call = "fn(x, args)" if data else "fn(x)"
        raise TypeError(
            f"The objectives failed when called as {call} with x of shape {jax.tree.map(jnp.shape, x)}: {error}"
        ) from error
