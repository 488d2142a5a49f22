"""The one driver: it batches, compiles, chunks and shards kernels, and watches the clock between calls.

A kernel is a pure function (model, settings, lane) -> result, written for a single lane.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from . import _checks
from ._devices import Placement
from ._model import Arrays, Model
from ._problem import Problem, precision
from ._progress import Progress
from ._status import RUNNING, Status

Lanes = TypeVar("Lanes")
Kernel = Callable[..., Any]

MEMORY = 128e6
"""Bytes that the lanes of one call may hold, on each CPU device."""

ROUND_WORK = 4e9
"""Multiply-adds in one call, which keeps it to a fraction of a second."""

_MAX_KERNELS = 64


class Stop(Exception):
    """Raised between compiled calls to end a run early."""

    def __init__(self, status: Status) -> None:
        self.status = status


def rows(lanes: Lanes, which: Any) -> Lanes:
    """Some of the lanes."""
    return jax.tree.map(lambda array: array[which], lanes)


def join(*parts: Lanes) -> Lanes:
    """All of the lanes, in order."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def assign(lanes: Lanes, which: Any, new: Lanes) -> None:
    """Overwrite some of the lanes."""
    for target, source in zip(jax.tree.leaves(lanes), jax.tree.leaves(new)):
        target[which] = source


class Engine:
    """Runs kernels on one problem, in the units set by `rescale`."""

    def __init__(
        self,
        problem: Problem,
        time_limit: float | None = None,
        devices: Sequence[Any] | None = None,
        progress: Progress | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a jaxmoo.Problem; got {type(problem).__name__}.")
        unlimited = time_limit is None or time_limit == math.inf
        self.began = time.perf_counter()
        self.seconds = (
            math.inf if unlimited else 0.0 if time_limit == 0 else _checks.positive(time_limit, "time_limit")
        )
        self.problem, self.program, self.dtype = problem, problem._program, problem.dtype
        self.n, self.m, self.width = problem.n, problem.m, problem._feasible.width
        self.eps = float(np.finfo(self.dtype).eps)
        self.placement, self.progress = Placement(devices), progress
        self.watching = True
        self.interrupted = False
        self.cost, self._held = self.program.cost()
        self.local_cost, self._local_held = self.program.cost(self.width)
        with precision(self.dtype):
            self._data = self.placement.replicate(problem._data)
        self.rescale(np.ones(self.n), np.ones(self.m))

    def rescale(self, x_scale: np.ndarray, f_scale: np.ndarray, fence: float = math.inf) -> None:
        """Work on x / x_scale and F / f_scale. Powers of two keep bounds and values exact."""
        self.x_scale, self.f_scale = x_scale.astype(self.dtype), f_scale.astype(self.dtype)
        self.feasible = self.problem._feasible.rescaled(self.x_scale)
        if fence < math.inf:
            self.feasible = self.feasible.fenced(fence)
        with precision(self.dtype):
            self.arrays = Arrays(
                self._data, *self.placement.replicate((self.x_scale, self.f_scale, self.feasible))
            )
        self._layout = jax.tree.structure(self.feasible), self.feasible.members.shape, len(self.feasible.free)

    def remaining(self) -> float:
        """Seconds until the time limit."""
        return self.seconds - (time.perf_counter() - self.began)

    def check(self) -> None:
        """Raise `Stop` if any process has run out of time or been interrupted."""
        if self.watching:
            interrupted, late = self.placement.any([self.interrupted, self.remaining() <= 0])
            if interrupted or late:
                raise Stop(Status.interrupted if interrupted else Status.time_limit)

    @contextlib.contextmanager
    def unwatched(self) -> Iterator[None]:
        """A block that the time limit does not cut."""
        before, self.watching = self.watching, False
        try:
            yield
        finally:
            self.watching = before

    def chunk(self, most: int, work: float, floats: float) -> int:
        """Lanes in one call on one device, for a lane that does `work` in a step and holds `floats`."""
        gain = self.placement.gain
        fit = min(most * gain, MEMORY * gain / (floats * self.dtype.itemsize), ROUND_WORK * gain / work)
        return 1 << max(0, int(fit).bit_length() - 1)

    def dense_chunk(self, most: int) -> int:
        """`chunk` for kernels that take Jacobians in all n variables."""
        return self.chunk(most, (self.m + 2) * self.cost, (self.m + 2) * (self._held + 6 * self.n))

    def local_floats(self, width: int, directions: int) -> float:
        """Floats held by a lane that takes derivatives along some directions on a support."""
        return 2 * self.program.gathered(width) + (directions + 2) * (self.program.cost(width)[1] + 4 * width)

    def steps(self, size: int, work: float, most: int) -> np.ndarray:
        """Iterations in one call of `size` lanes."""
        return np.asarray(np.clip(ROUND_WORK * self.placement.gain / (size * work), 1, most), np.int32)

    def batched(self, kernel: Kernel, static: dict[str, Any]) -> Callable[..., Any]:
        """The kernel as a function (arrays, settings, lanes) of a batch."""
        program = self.program

        def batch(arrays: Arrays, settings: Any, lanes: Any) -> Any:
            return jax.vmap(functools.partial(kernel, Model(program, arrays), settings, **static))(lanes)

        batch.__name__ = kernel.__name__
        return batch

    def _compiled(
        self, kernel: Kernel, static: dict[str, Any], settings: Any, lanes: Any
    ) -> Callable[..., Any]:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves((settings, lanes)))
        key = (kernel, *static.items(), shapes, self._layout, self.placement.devices)
        kernels = self.program.kernels
        if (compiled := kernels.get(key)) is None:
            with self.progress.compiling() if self.progress else contextlib.nullcontext():
                compiled = self.placement.compile(self.batched(kernel, static), self.arrays, settings, lanes)
            for old in list(kernels)[: 1 - _MAX_KERNELS]:
                kernels.pop(old, None)
            kernels[key] = compiled
        return compiled

    def _cast(self, tree: Any) -> Any:
        kinds: dict[str, Any] = {"f": self.dtype, "i": np.int32, "u": np.uint32, "b": bool}
        return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[np.asarray(leaf).dtype.kind]), tree)

    def _chunks(
        self, kernel: Kernel, settings: Any, lanes: Any, size: int, static: dict[str, Any]
    ) -> Iterator[Any]:
        """(rows, results) for each chunk. Every call has the same shape: a short one repeats its last lane."""
        settings, lanes = self._cast((settings, lanes))
        count, size = len(jax.tree.leaves(lanes)[0]), size * self.placement.count
        for start in range(0, count, size):
            self.check()
            used = min(size, count - start)
            batch = rows(lanes, np.minimum(np.arange(start, start + size), count - 1))
            with precision(self.dtype):
                compiled = self._compiled(kernel, static, settings, batch)
                results = self.placement.call(compiled, self.arrays, settings, batch)
            yield slice(start, start + used), rows(results, slice(used))

    def map(self, kernel: Kernel, settings: Any, lanes: Any, size: int, **static: Any) -> Any:
        """One call of the kernel for each of one or more lanes, `size` at a time."""
        return join(*(results for _, results in self._chunks(kernel, settings, lanes, size, static)))

    def advance(self, kernel: Kernel, settings: Any, state: Any, size: int) -> bool:
        """One round, in place, for the lanes that are still running. False if there were none."""
        running = np.flatnonzero(state.status == RUNNING)
        for part, results in self._chunks(kernel, settings, rows(state, running), size, {}):
            assign(state, running[part], results)
        return bool(len(running))

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """F (k, m) at dense points (k, n)."""
        if not len(x):
            return np.zeros((0, self.m), self.dtype)
        return self.map(_values, (), x, self.dense_chunk(32))

    def dense(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Dense points (k, n) from sparse ones (k, w)."""
        x = np.zeros((len(z), self.n + 1), self.dtype)
        np.put_along_axis(x, index, z, axis=1)
        return x[:, :-1]


def _values(model: Model, _: tuple[()], x: jax.Array) -> jax.Array:
    return model.whole().values(x)
