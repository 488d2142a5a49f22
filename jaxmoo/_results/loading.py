"""Opening what was saved."""

import os
from typing import Any

from . import front, sizes, storage


def load(path: storage.PathLike) -> Any:
    """Read what `Front.save` or `Sizes.save` wrote. It needs no objectives, and runs no code from the file.

    Raises:
        ValueError: The file is cut, damaged, not a front, or from a newer jaxmoo.

    Example:
        >>> import jaxmoo, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxmoo.Front([[2]], [[0.5]], [[1.0, 4.0]], n=3).save(f"{folder}/front.npz")
        ...     jaxmoo.load(f"{folder}/front.npz").supports
        ((2,),)
    """
    kind, _, arrays, meta = storage.read_any(path, {"front": front.FORMAT, "sizes": sizes.FORMAT})
    try:
        return (front if kind == "front" else sizes).restored(arrays, meta)
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
        reason = f"It lacks {error}." if isinstance(error, KeyError) else error
        raise ValueError(f"{os.fspath(path)} does not hold a valid front. {reason}") from error
