"""Users' labels: finding them, keeping them apart and listing them in messages."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def position(key: object, names: Sequence[str]) -> int:
    """The place of an objective that is given by name or by index."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    close = difflib.get_close_matches(str(key), names, n=1) if isinstance(key, str) else []
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"There is no objective {key!r}. Give one of {listing(map(repr, names))}, "
        f"or an index from 0 to {len(names) - 1}.{hint}"
    )


def distinct(labels: Iterable[str]) -> list[str]:
    """The labels in order, with " (2)", " (3)" and so on added to those that came before."""
    seen: dict[str, None] = {}
    for label in labels:
        candidate, copy = label, 1
        while candidate in seen:
            copy += 1
            candidate = f"{label} ({copy})"
        seen[candidate] = None
    return list(seen)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first `most` items, and a count of the others."""
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" if len(words) > most else "")


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 point", "2,000 points"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def chosen_objectives(given: Any, names: Sequence[str]) -> tuple[int, ...]:
    """The sorted places of the objectives in a `maximize` argument: None, one name or index, or several."""
    keys = [] if given is None else [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if any(isinstance(key, bool | np.bool_) for key in keys):
        raise TypeError(f"maximize takes the names or indices of objectives, not true or false; got {given!r}.")
    return tuple(sorted({position(key, names) for key in keys}))


def signed(f: np.ndarray, maximize: Sequence[int]) -> np.ndarray:
    """Values (..., m) with those objectives negated: from the user's sense to minimising, or back."""
    return np.where(np.isin(np.arange(f.shape[-1]), maximize), 0 - f, f) if len(maximize) else f
