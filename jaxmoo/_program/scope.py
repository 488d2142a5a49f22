"""JAX's settings while we trace or run, kept apart from the user's own."""

import contextlib
import functools
import importlib
import itertools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_occasion = jax.make_user_context(None)
_occasions = itertools.count()
_tracing = threading.RLock()


@contextlib.contextmanager
def _common(wide: bool) -> Iterator[None]:
    with (
        jax.enable_x64(wide),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """JAX's settings for our calls. They hold in this thread only, and end with the block."""
    with _common(dtype == np.float64), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def calling(dtype: np.dtype) -> Iterator[None]:
    """The part of `precision` that a compiled call needs, which is much quicker to enter."""
    with jax.enable_x64(dtype == np.float64), jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
        yield


class Occasion:
    """One reading of the user's function, which shares nothing with any other through JAX's caches."""

    def __init__(self, wide: bool) -> None:
        self._wide, self._number = wide, next(_occasions)
        self._rank_promotion = jax.numpy_rank_promotion.value
        self._staged: dict[int, tuple[np.ndarray, Any]] = {}

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """The scope in which the user's Python runs."""
        with _tracing, _common(self._wide), jax.numpy_rank_promotion(self._rank_promotion), _occasion(self._number):
            apart = _own_conversions(self._staged) if _conversions_can_be_kept_apart() else _emptied_caches()
            with apart:
                yield

    def original(self, constant: Any) -> Any:
        """The NumPy array that JAX made a constant from, before any rounding; or else the constant."""
        return next((array for array, staged in self._staged.values() if staged is constant), constant)


@contextlib.contextmanager
def _own_conversions(staged: dict[int, tuple[np.ndarray, Any]]) -> Iterator[None]:
    """Convert this thread's NumPy arrays afresh, from copies that the user cannot edit.

    JAX remembers its conversion of a NumPy array by the array's identity alone, whatever the precision and the
    contents, so a 32-bit trace and a 64-bit one would be handed each other's. No public setting reaches that cache.
    """
    module: Any = importlib.import_module("jax._src.dtypes")
    convert, thread = module.canonicalize_value, threading.get_ident()

    def afresh(value: Any) -> Any:
        if type(value) is not np.ndarray or threading.get_ident() != thread:
            return convert(value)
        known = staged.get(id(value))
        if known is None or known[1].dtype != jax.dtypes.canonicalize_dtype(value.dtype):
            known = staged[id(value)] = value, convert(value.copy())
        return known[1]

    module.canonicalize_value = afresh
    try:
        yield
    finally:
        module.canonicalize_value = convert


@contextlib.contextmanager
def _emptied_caches() -> Iterator[None]:
    """The public way to the same end, which makes the user's other functions compile again."""
    jax.clear_caches()
    try:
        yield
    finally:
        jax.clear_caches()


@functools.cache
def _conversions_can_be_kept_apart() -> bool:
    """Whether `_own_conversions` does its job in this version of JAX."""
    array, traces = np.full(2, 0.1), []
    try:
        for wide, scope in (False, contextlib.nullcontext()), (True, _own_conversions({})):
            with jax.enable_x64(wide), scope:
                traces.append(jax.make_jaxpr(lambda: jax.lax.neg(array))())
    except (ImportError, AttributeError):
        return False
    return bool(traces[1].out_avals[0].dtype == np.float64)
