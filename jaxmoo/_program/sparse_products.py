"""Products of a fixed sparse matrix with a vector, at the cost of the nonzeros, and its columns for a support."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .flatten import Flattener
from .operations import Op

_RUN = 16  # nonzeros that are summed by a gather; only the runs' sums are scattered, which is much slower
_DENSE_SHARE = 16  # entries that the fullest columns may take as a dense table, for each nonzero of the matrix


class Tables(NamedTuple):
    by_row: Any  # (runs, _RUN) the columns of each run of nonzeros
    row_values: Any
    row_of: Any  # (runs,)
    by_column: Any  # the same for the transpose
    column_values: Any
    column_of: Any
    first_run: Any  # (n,) of each column that is not in the dense table
    run_count: Any
    dense_place: Any  # (n,) its row in that table, whose last is all zeros
    dense: Any


def _runs(matrix: Any) -> tuple[np.ndarray, ...]:
    """A CSR matrix's runs: their indices, their values, their rows; and how many each row has."""
    lengths = np.diff(matrix.indptr)
    counts = -(-lengths // _RUN)
    place = np.arange(matrix.nnz) + np.repeat(_RUN * (np.cumsum(counts) - counts) - matrix.indptr[:-1], lengths)
    total = _roomy(int(counts.sum()))
    index, values = np.zeros(total * _RUN, np.int32), np.zeros(total * _RUN, matrix.dtype)
    index[place], values[place] = matrix.indices, matrix.data
    owner = np.pad(np.repeat(np.arange(len(counts), dtype=np.int32), counts), (0, total - counts.sum()))
    return index.reshape(-1, _RUN), values.reshape(-1, _RUN), owner, counts.astype(np.int32)


def _roomy(count: int) -> int:
    """Rounded up by at most a quarter, so that similar data share kernels."""
    step = max(1, 1 << count.bit_length() >> 3)
    return max(-(-count // step) * step, 1)


def _tables(matrix: Any) -> tuple[Tables, int]:
    """The tables, and the most runs in a column that is not dense."""
    rows, n = matrix.shape
    *transposed, counts = _runs(columns := matrix.T.tocsr())
    fullest = np.argsort(-counts, kind="stable")[: min(n, _roomy(_DENSE_SHARE * matrix.nnz // rows))]
    place, light = np.full(n, len(fullest), np.int32), counts.copy()
    place[fullest], light[fullest] = np.arange(len(fullest)), 0
    dense = np.vstack([columns[fullest].toarray(), np.zeros((1, rows), matrix.dtype)])
    first = (np.cumsum(counts) - counts).astype(np.int32)
    return Tables._make([*_runs(matrix)[:3], *transposed, first, light, place, dense]), _roomy(int(light.max()))


def _summed(vector: Array, index: Array, values: Array, owner: Array, length: int) -> Array:
    # Padding points at entry 0, which may not be finite.
    return jax.ops.segment_sum(jnp.where(values == 0, 0, values * vector[index]).sum(axis=1), owner, length)


@jax.custom_vjp
def _product(x: Array, tables: Tables) -> Array:
    return _summed(x, tables.by_row, tables.row_values, tables.row_of, tables.dense.shape[1])


_product.defvjp(
    lambda x, own: (_summed(x, own.by_row, own.row_values, own.row_of, own.dense.shape[1]), own),
    lambda own, r: (_summed(r, own.by_column, own.column_values, own.column_of, len(own.first_run)), None),
)


def product(x: Array, *tables: Array, most_runs: int) -> Array:
    return _product(x, Tables(*tables))


def columns(index: Array, *arrays: Array, most_runs: int) -> Array:
    """(w, rows) the matrix's columns at `index`, dense."""
    tables, turn = Tables(*arrays), np.arange(most_runs)
    index = jnp.minimum(index, len(tables.first_run) - 1)
    runs = tables.first_run[index][:, None] + turn
    values = jnp.where((turn < tables.run_count[index][:, None])[..., None], tables.column_values[runs], 0)
    slots = np.arange(len(index))[:, None, None]
    return tables.dense[tables.dense_place[index]].at[slots, tables.by_column[runs]].add(values)


def with_sparse_products(ops: Sequence[Op], flat: Flattener) -> list[Op]:
    """The operations, with ours in place of each product of a fixed BCOO matrix and a vector."""
    if any(op.name == "while" for op in ops):  # forward mode, which a loop may need, cannot pass a custom_vjp
        return list(ops)
    made: dict[Any, tuple[list[int], int]] = {}
    result = []
    for op in ops:
        plain = op.name == "bcoo_dot_general" and [len(kind.shape) for kind in (*op.takes, *op.gives)] == [1, 2, 1, 1]
        plain = plain and op.inputs[0] in flat.fixed and op.inputs[1] in flat.fixed and op.takes[1].shape[1] == 2
        if plain and op.gives[0].dtype == op.takes[2].dtype and jnp.issubdtype(op.gives[0].dtype, jnp.floating):
            key = *op.inputs[:2], op.params["dimension_numbers"][0][0][0]
            if key not in made:
                from scipy import sparse

                shape, places = (
                    (op.gives[0].shape[0], op.takes[2].shape[0]),
                    flat.fixed[key[1]].T[:: 1 if key[2] else -1],
                )
                inside = (places[0] < shape[0]) & (places[1] < shape[1])  # BCOO pads with indices out of range
                values = flat.fixed[key[0]][inside].astype(op.gives[0].dtype)
                tables, most = _tables(sparse.csr_array((values, tuple(places[:, inside])), shape))
                made[key] = list(map(flat.hold, tables)), most
            inputs = (op.inputs[2], *made[key][0])
            takes = tuple(flat.types[slot] for slot in inputs)
            op = Op("sparse_product", product, {"most_runs": made[key][1]}, inputs, op.outputs, takes, op.gives)
        result.append(op)
    return result
