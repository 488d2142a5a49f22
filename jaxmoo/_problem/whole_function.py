"""The one function that is traced: the objectives, all minimised, and after them the constraints' values."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._inputs import Structure, chosen_objectives, signed, tables
from .._program import precision
from . import rows
from .arguments import as_array, with_bcoo
from .objectives import as_vector_function


class WholeFunction:
    """From a Problem's arguments. `maximize` and `counts` are known once it has been called."""

    def __init__(
        self, given: dict[str, Any], n: int, names: Sequence[str] | None, dtype: np.dtype, structure: Structure | None
    ) -> None:
        self._structure = structure
        self._given, self.constraints = given, rows.read(given["constraints"], n, names)
        self.maximize: tuple[int, ...] = ()
        self.counts: list[int] = []
        with precision(dtype):
            self._objectives, self.arrays = as_vector_function(
                given["objectives"], with_bcoo(given["args"]), lambda leaf, where: as_array(leaf, dtype, where, names)
            )

    def __call__(self, x: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        variables = x if self._structure is None else self._structure.unravelled(x)
        f = self._objectives(variables, x.dtype, *arrays)
        if self._given["maximize"] is not None:
            labels = self._given["objective_names"]
            labels = [f"f{j + 1}" for j in range(len(f))] if labels is None else list(map(str, tables.plain(labels)))
            self.maximize = chosen_objectives(self._given["maximize"], labels[: len(f)])
            f = f * signed(np.ones(len(f), x.dtype), self.maximize)
        values = rows.values(self.constraints, x, variables)
        self.counts = list(map(len, values))
        return [f, jnp.concatenate([f, *values])] if sum(self.counts) else [f]
