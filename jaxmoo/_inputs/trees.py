"""Variables in the shape of a pytree of arrays, flat in the order of `ravel_pytree`."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Structure(NamedTuple):
    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, value: Any) -> "Structure | None":
        """None unless the value is an array, or a container of arrays and numbers."""
        leaves, tree = jax.tree.flatten(value)
        numeric = all(hasattr(leaf, "shape") or isinstance(leaf, float) for leaf in leaves)
        lone_number = len(leaves) == 1 and leaves[0] is value and not getattr(value, "shape", ())
        if not leaves or not numeric or lone_number:
            return None
        return cls(tree, tuple(tuple(getattr(leaf, "shape", ())) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def _paths(self) -> list[str]:
        pairs = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in pairs]

    def names(self) -> list[str]:
        """Such as "layer.w[0, 2]"."""
        return [
            f"{path}{list(at) or ''}" for path, shape in zip(self._paths(), self.shapes) for at in np.ndindex(shape)
        ]

    def unravelled(self, x: Any) -> Any:
        """From a flat NumPy or JAX array."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return self.tree.unflatten(x[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self.shapes))

    def leaves_of(self, value: Any) -> list[Any] | None:
        """The value's part for each leaf, if it is given in this structure or the top of it."""
        kind = type(self.tree.unflatten(range(len(self.shapes))))
        if kind is int:  # the variables are one array
            return [value] if len(self.shapes[0]) > 1 and getattr(value, "shape", None) == self.shapes[0] else None
        if type(value) is not kind:
            return None
        try:
            return list(self.tree.flatten_up_to(value))
        except ValueError:
            try:
                return list(self.tree.flatten_up_to(jax.tree.broadcast(value, self.unravelled(np.zeros(self.size)))))
            except ValueError:
                return None

    def ravelled(self, parts: list[Any], where: str) -> np.ndarray:
        """Flat entries from a part for each leaf, where one value serves a whole leaf."""
        entries = []
        for part, path, shape in zip(parts, self._paths(), self.shapes):
            try:
                entries.append(np.broadcast_to(part, shape).ravel())
            except ValueError:
                raise ValueError(f"{where} has shape {np.shape(part)} at {path}; give one value, or {shape}.") from None
        numbers = all(entry.dtype.kind in "biuf" for entry in entries)
        return np.concatenate(entries if numbers else [entry.astype(object) for entry in entries])

    def to_json(self) -> Any:
        """Dicts, lists and tuples keep their form. With any other container, it is a dict from path to array."""

        def plain(node: Any) -> Any:
            if type(node) is int:
                return {"shape": self.shapes[node]}
            if type(node) is dict and all(type(key) in (str, int) for key in node):
                return {"dict": [[key, plain(part)] for key, part in node.items()]}
            if type(node) in (list, tuple) or node is None:
                return node and {type(node).__name__: list(map(plain, node))}
            raise TypeError

        try:
            return plain(self.tree.unflatten(range(len(self.shapes))))
        except TypeError:
            return {"paths": [[path, {"shape": shape}] for path, shape in zip(self._paths(), self.shapes)]}

    @classmethod
    def from_json(cls, stored: Any) -> "Structure | None":
        def built(node: Any) -> Any:
            if not node:
                return node
            ((kind, contents),) = node.items()
            if kind == "shape":
                return jax.ShapeDtypeStruct(tuple(contents), float)
            if kind in ("dict", "paths"):
                return (dict if kind == "dict" else collections.OrderedDict)(
                    (key, built(part)) for key, part in contents
                )
            return {"list": list, "tuple": tuple}[kind](map(built, contents))

        return cls.of(built(stored))
