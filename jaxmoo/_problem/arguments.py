"""The leaves of a Problem's `args`, as the arrays that are traced."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common import warn
from .._inputs import Table, alignment, listing, numeric, tables


def as_array(leaf: Any, dtype: np.dtype, where: str, names: Sequence[str] | None) -> Any:
    """A leaf of `args` as an array to trace, or None for one that stays a Python value."""
    if (table := tables.read(leaf)) is not None:
        leaf = numeric.of_table(table, where)
        _warn_of_order(table, where, names)
    elif hasattr(leaf, "to_numpy"):
        leaf = leaf.to_numpy()
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            leaf = numeric.floats(leaf, where)
    if isinstance(leaf, np.integer) and leaf.dtype.kind in "iu" and leaf.astype(_held_as(leaf.dtype, dtype)) != leaf:
        warn(f"{where} is {leaf}, which wraps around in JAX's 32-bit integers. Convert it to a float.")
    if not isinstance(leaf, np.ndarray | np.floating | jax.Array | float):
        return None
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    numeric.refuse_mask(leaf, where)
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"{where} has dtype {array.dtype}; convert it to numbers first.")
    array = numeric.narrowed(array, _held_as(array.dtype, np.dtype(dtype)), where, table)
    refuse_nan(array, where, table)
    # In an array or a series, an infinity may be a limit to clip at, or the logarithm of a mask.
    if table is not None and not table.is_series and (infinite := np.isinf(array)).any():
        raise ValueError(
            f"{numeric.holder(infinite, where, table)} holds an infinity, the first in row "
            f"{np.argwhere(infinite)[0, 0]}. Drop or replace it; if it is meant, pass the table as a NumPy array."
        )
    return array


def with_bcoo(args: Any) -> Any:
    """`args` with JAX's sparse type in place of SciPy's. Its arrays stay NumPy's, and so keep their precision."""

    def converted(leaf: Any) -> Any:
        if not hasattr(leaf, "tocoo"):
            return leaf
        from jax.experimental.sparse import BCOO

        (matrix := leaf.tocoo(copy=True)).sum_duplicates()
        layout = {"shape": matrix.shape, "indices_sorted": False, "unique_indices": True}
        values = matrix.data if matrix.data.dtype.kind in "fc" else matrix.data.astype(float)
        return BCOO.tree_unflatten(layout, (values, np.column_stack(matrix.coords).astype(np.int32)))

    return jax.tree.map(converted, args) if any(hasattr(leaf, "tocoo") for leaf in jax.tree.leaves(args)) else args


def refuse_nan(array: Any, where: str, table: Table | None = None) -> None:
    """Refuse NaN, and name its column if the array came from `table`."""
    if jnp.issubdtype(array.dtype, jnp.floating) and (gaps := np.isnan(np.asarray(array))).any():
        column = numeric.holder(gaps, where, table)
        raise ValueError(
            f"{where} holds NaN in {gaps.sum():,} of {array.size:,} places. "
            f"{f'{column} is the first with gaps. ' * (column != where)}Drop or fill the gaps first."
        )


def refuse_infinities(args: Any) -> None:
    """For objectives that were finite nowhere: blame an infinity in `args`, if there is one."""
    for path, leaf in jax.tree_util.tree_leaves_with_path(args):
        where = f"args{jax.tree_util.keystr(path)}"
        if (table := tables.read(leaf)) is not None:
            leaf = numeric.of_table(table, where)
        if not isinstance(leaf, np.ndarray | np.floating | jax.Array | float):
            continue
        if jnp.issubdtype(getattr(leaf, "dtype", float), jnp.floating) and (infinite := np.isinf(leaf)).any():
            place = f", the first at {np.argwhere(infinite)[0].tolist()}" if np.ndim(leaf) else ""
            raise ValueError(
                f"The objectives are NaN or infinite at every point tried, and {where} holds an infinity{place}. "
                "Drop or replace it; or, if it is meant, give bounds or starts inside the objectives' domain."
            )


def _held_as(own: np.dtype, dtype: np.dtype) -> np.dtype:
    """The type in which a problem of `dtype` holds an array of type `own`."""
    if jnp.issubdtype(own, jnp.floating):
        return dtype
    narrower = {"int64": "int32", "uint64": "uint32", "complex128": "complex64"} if dtype == np.float32 else {}
    return np.dtype(narrower.get(own.name, own))


def _warn_of_order(table: Table, where: str, names: Sequence[str] | None) -> None:
    """Nothing tells what an axis of the data means, so it is not reordered."""
    if names is None:
        return
    for axis, labels in ("index", table.row_labels), ("columns", table.column_labels):
        if isinstance(labels, range):
            continue
        found = [place for place in alignment.places(labels, names) if place is not None]
        if len(found) == min(len(names), len(labels)) and found != sorted(found):
            warn(
                f"{where} has the problem's names in another order in its {axis}: {listing(labels)}, against "
                f"{listing(names)}. The objectives get its numbers by position, so put it in the order of names."
            )
            return
