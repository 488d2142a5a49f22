"""Pickling the functions that come with a user's problem or model."""

import io
import pkgutil
import sys
import types
from typing import Any


def dumps(value: Any) -> bytes:
    """Like cloudpickle's, but a wrapped function of JAX, such as `jax.nn.relu`, comes back as itself.

    A copy of one has its own custom rule, and does not trace to the same program.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            name = _name_in_jax(part)
            return super().reducer_override(part) if name is None else (pkgutil.resolve_name, (name,))

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _name_in_jax(part: Any) -> str | None:
    if not callable(part) or isinstance(part, type | types.FunctionType):
        return None
    module, name = getattr(part, "__module__", None), getattr(part, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str) and module.partition(".")[0] == "jax"):
        return None
    return f"{module}:{name}" if getattr(sys.modules.get(module), name, None) is part else None
