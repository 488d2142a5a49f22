"""A matrix inverse that mends singular and indefinite matrices pivot by pivot, inside `jit` and `vmap`."""

import jax.numpy as jnp
from jax import Array, lax

_BLOCK = 32


def _sweep(matrix: Array, floor: Array, size: Array) -> tuple[Array, Array]:
    places = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, bent = state
        row, here = matrix[k], places == k
        # The last term is Gill and Murray's: it never binds for a convex function, and limits growth otherwise.
        least = jnp.where(places > k, row * row / size, jnp.where(here, jnp.maximum(jnp.abs(row), floor), 0))
        v = jnp.where(here, -1, row)
        swept = jnp.where(here[:, None] | here, 0, matrix) - v[:, None] * (v / least.max())
        return swept, bent | (row[k] < -floor[k])

    matrix, bent = lax.fori_loop(0, len(matrix), eliminate, (matrix, matrix[0, 0] < -floor[0]))
    return -matrix, bent


def inverse(matrix: Array, floor: Array, free: Array | None = None) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix (w, w) made positive definite, and whether it was indefinite.

    No pivot is smaller than `floor` (w,). Rows and columns that are not `free` come back as zeros.
    """
    size = jnp.maximum(jnp.abs(matrix).max(), floor.max())
    narrow = len(matrix) <= 2 * _BLOCK
    if free is None:
        return _sweep(matrix, floor, size) if narrow else _blocked(matrix, floor, size, len(matrix))
    both = free[:, None] & free
    matrix, floor = jnp.where(both, matrix, 0), jnp.where(free, floor, 1)
    if narrow:
        result, bent = _sweep(matrix, floor, size)
    else:  # with the free rows first, the blocks of the others need no sweep
        order = jnp.argsort(~free)
        result, bent = _blocked(matrix[order][:, order], floor[order], size, free.sum())
        result = result[jnp.argsort(order)][:, jnp.argsort(order)]
    return jnp.where(both, result, 0), bent


def _blocked(matrix: Array, floor: Array, size: Array, count: Array | int) -> tuple[Array, Array]:
    """Sweep the first `count` rows a block at a time, which turns most of the work into matrix products."""
    width = len(matrix)
    extra = -width % _BLOCK
    floor, places = jnp.pad(floor, (0, extra), constant_values=1), jnp.arange(width + extra)

    def eliminate(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, start = state[0], block * _BLOCK
        rows, here = lax.dynamic_slice_in_dim(matrix, start, _BLOCK), places // _BLOCK == block
        corner = lax.dynamic_slice_in_dim(rows, start, _BLOCK, axis=1)
        pivot, bent = _sweep(corner, lax.dynamic_slice_in_dim(floor, start, _BLOCK), size)
        v = lax.dynamic_update_slice_in_dim(rows, -jnp.eye(_BLOCK, dtype=rows.dtype), start, axis=1)
        return jnp.where(here[:, None] | here, 0, matrix) - v.T @ (pivot @ v), state[1] | bent

    start = (jnp.pad(matrix, (0, extra)), jnp.array(False))
    matrix, bent = lax.fori_loop(0, -(-count // _BLOCK), eliminate, start)
    return -matrix[:width, :width], bent
