"""Variables in the shape of a pytree, flat in the order of `ravel_pytree`.

An entry of a complex leaf is two variables: its real part, and then its imaginary part.
"""

import collections
import itertools
import math
import pickle
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from . import leaves, pickling
from .labels import distinct

Path = tuple[str, ...]


class Structure(NamedTuple):
    tree: Any
    shapes: tuple[tuple[int, ...], ...]  # of the leaves that are variables
    widths: tuple[int, ...]  # for each of those, the variables in one entry: 2 if it is complex, or else 1
    fixed: tuple[tuple[int, Any], ...] = ()  # the other leaves, each after its place among all

    @classmethod
    def of(cls, value: Any, keep: Collection[int] = ()) -> "Structure | None":
        """None unless the value is an array, or a pytree with variables. The leaves at the places `keep` are none."""
        found, tree = jax.tree.flatten(value)
        if len(found) == 1 and found[0] is value and not getattr(value, "shape", ()):
            return None
        shapes, widths, fixed = [], [], []
        for place, (leaf, role) in enumerate(zip(found, leaves.roles(value))):
            if role is leaves.Role.fixed or place in keep:
                fixed.append((place, leaf.copy() if isinstance(leaf, np.ndarray) else leaf))
            else:
                shapes.append(tuple(getattr(leaf, "shape", ())))
                widths.append(_width(leaf))
        return cls(tree, tuple(shapes), tuple(widths), tuple(fixed)) if shapes else None

    def __deepcopy__(self, _: dict[int, Any]) -> "Structure":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """As a model, since a treedef may hold markers that are known by their identity."""
        model, places = self._blank(), [place for place, _ in self.fixed]
        try:
            pickle.dumps(model)
        except (pickle.PicklingError, AttributeError, TypeError):  # lambdas, and most of JAX's own functions
            model = pickling.dumps(model)
        return _unpickled, (model, self.shapes, places)

    @property
    def size(self) -> int:
        return sum(self._sizes())

    @property
    def entries(self) -> int:
        """The size, with a complex entry counted once."""
        return sum(map(math.prod, self.shapes))

    @property
    def is_complex(self) -> bool:
        return 2 in self.widths

    @property
    def is_complex_array(self) -> bool:
        return self.root is None and self.is_complex

    def imaginary(self) -> np.ndarray:
        """For each variable, whether it is the imaginary part of the entry whose real part comes before it."""
        masks = (np.tile(np.arange(width) == 1, math.prod(shape)) for shape, width in zip(self.shapes, self.widths))
        return np.concatenate(list(masks))

    def _sizes(self) -> list[int]:
        return [math.prod(shape) * width for shape, width in zip(self.shapes, self.widths)]

    @property
    def root(self) -> type | None:
        """The type of the outermost container; None if the variables are one array."""
        node = self.tree.node_data()
        return node and node[0]

    def _blank(self) -> Any:
        return self.unravelled(np.zeros(self.size, np.float32))

    def _paths(self) -> tuple[list[Path], list[Path]]:
        """Those of the variables' leaves, and those of the fixed ones."""
        paths, fixed = [_keys(path) for path, _ in jax.tree.leaves_with_path(self._blank())], dict(self.fixed)
        return [path for place, path in enumerate(paths) if place not in fixed], [paths[place] for place in fixed]

    def _titles(self) -> list[str]:
        return distinct(".".join(path) or "x" for path in self._paths()[0])

    def leaf_sizes(self) -> dict[str, int]:
        """How many variables each leaf has, by its path."""
        return dict(zip(self._titles(), self._sizes()))

    def names(self) -> list[str]:
        """Such as "layer.w[0, 2]", or "z[1].real" and "z[1].imag"."""
        names = []
        for title, shape in zip(self._titles(), self.shapes):
            places = map(", ".join, itertools.product(*(map(str, range(length)) for length in shape)))
            names += [f"{title}[{at}]" for at in places] if shape else [title]
        return self.of_parts(names)

    def of_parts(self, labels: Iterable[str]) -> list[str]:
        """A label for each variable, from one for each entry."""
        supply, names = iter(labels), list[str]()
        for shape, width in zip(self.shapes, self.widths):
            own = itertools.islice(supply, math.prod(shape))
            names += [f"{label}.{part}" for label in own for part in ("real", "imag")] if width == 2 else own
        return names

    def unravelled(self, x: Any) -> Any:
        """From a flat NumPy or JAX array."""
        ends = list(itertools.accumulate(self._sizes(), initial=0))
        flat = (_joined(x[a:b]) if width == 2 else x[a:b] for a, b, width in zip(ends, ends[1:], self.widths))
        parts = [part.reshape(shape) for part, shape in zip(flat, self.shapes)]
        for place, leaf in self.fixed:
            parts.insert(place, leaf.copy() if isinstance(leaf, np.ndarray) else leaf)
        return self.tree.unflatten(parts)

    def leaves_of(self, value: Any, whole: Callable[[Any], bool] = lambda _: False) -> list[Any] | None:
        """The value's part for each leaf of variables, if it is given in this structure or the top of it.

        Parts are found by their paths, so a module and its state stand for each other, but a sequence stands only
        for one of its own type. A node for which `whole` holds is one part.
        """
        if self.is_complex_array and isinstance(value, list | tuple | np.ndarray | jax.Array):
            return [value] if _shape(value) == self.shapes[0] else None
        if self.root is None:
            return [value] if len(self.shapes[0]) > 1 and getattr(value, "shape", None) == self.shapes[0] else None
        if isinstance(value, Mapping) and list(value) == self._titles():  # as a loaded front holds it
            return list(value.values())
        if (isinstance(value, list | tuple) or issubclass(self.root, list | tuple)) and type(value) is not self.root:
            return None
        paths, others = self._paths()
        found = _by_path(value, {*paths, *others}, whole)
        known = {path[:depth] for path in paths + others for depth in range(1, len(path) + 1)}
        if any(path not in known and part is not None for path, part in found.items()):
            return None
        tops = [[path[:depth] for depth in range(1, len(path) + 1) if path[:depth] in found] for path in paths]
        return [found[top[0]] for top in tops] if all(tops) else None

    def changed_in(self, model: Any) -> list[str]:
        """The fixed leaves that have another value in `model`."""
        paths = self._paths()[1] if self.fixed else []
        found = _by_path(model, set(paths), lambda _: False)
        pairs = zip(paths, self.fixed)
        return [".".join(path) for path, (_, leaf) in pairs if _differ(leaf, found.get(path))]

    def ravelled(self, parts: list[Any], where: str) -> np.ndarray:
        """A value for each variable, from a part for each leaf. One value serves a whole entry, or a whole leaf."""
        entries = []
        for place, (part, shape, width) in enumerate(zip(parts, self.shapes, self.widths)):
            try:
                entries.append(np.broadcast_to(part, shape).repeat(width))
            except ValueError:
                title = self._titles()[place]
                raise ValueError(
                    f"{where} has shape {np.shape(part)} at {title}; give one value, or {shape}."
                ) from None
        numbers = all(entry.dtype.kind in "biufc" for entry in entries)
        return np.concatenate(entries if numbers else [entry.astype(object) for entry in entries])

    def to_json(self) -> Any:
        """Dicts, lists and tuples keep their form, with None for a fixed leaf; anything else is a dict by path."""
        stored: list[Any] = [
            {"complex" if width == 2 else "shape": shape} for shape, width in zip(self.shapes, self.widths)
        ]
        by_path = {"paths": list(zip(self._titles(), stored))}
        for place, _ in self.fixed:
            stored.insert(place, None)
        try:
            return _plain(self.tree, iter(stored))
        except TypeError:
            return by_path

    @classmethod
    def from_json(cls, stored: Any) -> "Structure | None":
        def built(node: Any) -> Any:
            if not node:
                return node
            ((kind, contents),) = node.items()
            if kind in ("shape", "complex"):
                return jax.ShapeDtypeStruct(tuple(contents), complex if kind == "complex" else float)
            if kind in ("dict", "paths"):
                return (dict if kind == "dict" else collections.OrderedDict)(
                    (key, built(part)) for key, part in contents
                )
            return {"list": list, "tuple": tuple}[kind](map(built, contents))

        return cls.of(built(stored))


def _width(leaf: Any) -> int:
    return 2 if leaves.kind_of(leaf) == "c" else 1


def _joined(x: Any) -> Any:
    """Complex numbers from their parts in turn."""
    if isinstance(x, np.ndarray):
        return np.ascontiguousarray(x).view(np.result_type(x, np.complex64))
    return jax.lax.complex(*(jax.lax.slice_in_dim(x, min(start, len(x)), None, 2) for start in (0, 1)))


def _shape(value: Any) -> tuple[int, ...] | None:
    try:
        return np.shape(value)
    except ValueError:  # ragged
        return None


def _keys(path: Any) -> Path:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _by_path(value: Any, ends: set[Path], whole: Callable[[Any], bool]) -> dict[Path, Any]:
    """The value's leaves, where a node at one of the `ends` is a leaf."""

    def is_leaf(path: Any, node: Any) -> bool:
        return bool(path) and (node is None or _keys(path) in ends or whole(node))

    try:
        pairs = jax.tree.leaves_with_path(value, is_leaf, is_leaf_takes_path=True)
    except (TypeError, ValueError):  # a dict whose keys cannot be sorted
        return {}
    return {_keys(path): part for path, part in pairs}


def _differ(leaf: Any, other: Any) -> bool:
    """Random keys and their counters move on whenever a model runs, and a function's copy is another object."""
    if other is None or leaves.is_key(leaf) or leaves.kind_of(leaf) == "u":
        return False
    if leaves.is_array(leaf) or np.isscalar(leaf):
        return not np.array_equal(leaf, other)
    return getattr(leaf, "__name__", None) != getattr(other, "__name__", None)


def _plain(tree: Any, stored: Iterator[Any]) -> Any:
    if (node := tree.node_data()) is None:
        return next(stored)
    (kind, keys), parts = node, [_plain(child, stored) for child in tree.children()]
    if kind is dict and all(type(key) in (str, int) for key in keys):
        return {"dict": list(zip(keys, parts))}
    if kind in (list, tuple):
        return {kind.__name__: parts}
    if kind is not type(None):
        raise TypeError
    return None


def _unpickled(model: Any, shapes: tuple[tuple[int, ...], ...], places: list[int]) -> Structure:
    found, tree = jax.tree.flatten(pickle.loads(model) if isinstance(model, bytes) else model)
    widths = tuple(_width(leaf) for place, leaf in enumerate(found) if place not in places)
    return Structure(tree, shapes, widths, tuple((place, found[place]) for place in places))
