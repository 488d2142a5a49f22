"""The one driver: it batches, compiles, chunks and shards kernels, and watches the clock between calls.

A kernel is a pure function (model, settings, lane) -> result, written for a single lane.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common import RUNNING, Status
from .._inputs import checks
from .._program import Program, precision
from .._sets import Feasible
from .devices import Placement
from .lanes import assign, rows
from .model import Arrays, Model
from .packing import Layout, pack, unpack
from .progress import Progress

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


def within(budget: float, cost: float, least: int, most: int) -> int:
    """How many things of this cost the budget pays for, kept to a range."""
    return int(np.clip(budget / cost, least, most))


class Task(NamedTuple):
    """What the engine needs of a problem."""

    program: Program
    data: tuple[jax.Array, ...]
    feasible: Feasible
    dtype: np.dtype


class Engine:
    """Runs kernels on one problem, in the units set by `rescale`."""

    def __init__(
        self,
        task: Task,
        time_limit: float | None = None,
        devices: Sequence[Any] | None = None,
        progress: Progress | None = None,
    ) -> None:
        unlimited = time_limit is None or time_limit == math.inf
        self.began = time.perf_counter()
        self.seconds = math.inf if unlimited else 0.0 if time_limit == 0 else checks.positive(time_limit, "time_limit")
        self.task, self.program, self.dtype = task, task.program, task.dtype
        self.n, self.m, self.width = task.program.n, task.program.m, task.feasible.width
        self.eps = float(np.finfo(self.dtype).eps)
        self.placement, self.progress = Placement(devices), progress
        self.gurobi_calls = 0
        self.watching = True
        self.interrupted = False
        self.cost, self._held = self.program.cost()
        self.local_cost = self.program.cost(self.width)[0]
        with precision(self.dtype):
            self._data = self.placement.replicate(task.data)
        self.rescale(np.ones(self.n), np.ones(self.m))

    def rescale(self, x_scale: np.ndarray, f_scale: np.ndarray, fence: float = math.inf) -> None:
        """Work on x / x_scale and F / f_scale. Powers of two keep bounds and values exact."""
        self.x_scale, self.f_scale = x_scale.astype(self.dtype), f_scale.astype(self.dtype)
        self.feasible = self.task.feasible.rescaled(self.x_scale)
        if fence < math.inf:
            self.feasible = self.feasible.fenced(fence)
        with precision(self.dtype):
            self.arrays = Arrays(self._data, *self.placement.replicate((self.x_scale, self.f_scale, self.feasible)))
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

    def _compiled(self, kernel: Kernel, layouts: tuple[Any, ...], settings: Any, lanes: Any) -> tuple[Any, Layout]:
        """The kernel as a compiled function of packed settings and a packed chunk, and its result's layout."""
        key = (kernel, layouts, len(lanes[0]), self._layout, self.placement.devices)
        kernels, program, dtype = self.program.kernels, self.program, self.dtype
        if (entry := kernels.get(key)) is not None:
            return entry
        results = []

        def batch(arrays: Arrays, settings: Any, lanes: Any) -> Any:
            one = functools.partial(kernel, Model(program, arrays), unpack(layouts[0], settings))
            layout, pair = pack(jax.vmap(one)(unpack(layouts[1], lanes)), (len(lanes[0]),), dtype, jnp)
            results.append(layout)
            return pair

        batch.__name__ = kernel.__name__
        with self.progress.compiling() if self.progress else contextlib.nullcontext():
            entry = self.placement.compile(batch, self.arrays, settings, lanes), results[0]
        for old in list(kernels)[: 1 - _MAX_KERNELS]:
            kernels.pop(old, None)
        kernels[key] = entry
        return entry

    def _run(self, kernel: Kernel, settings: Any, lanes: Any, size: int, deliver: Callable[[int, Any], None]) -> None:
        """Call the kernel on each chunk, and deliver the count and results of those done, even if the run stops.

        Every call has the same shape, so a short chunk repeats its last lane. One call is always in flight while
        the host collects the one before.
        """
        count, size = len(jax.tree.leaves(lanes)[0]), size * self.placement.count
        layouts, (settings, lanes) = zip(pack(settings, (), self.dtype, np), pack(lanes, (count,), self.dtype, np))
        lanes = [part[np.minimum(np.arange(count + -count % size), count - 1)] for part in lanes]
        done: list[Any] = []
        self.check()
        with precision(self.dtype):
            compiled, layout = self._compiled(kernel, layouts, settings, tuple(part[:size] for part in lanes))
            try:
                for start in range(0, count, size):
                    chunk = tuple(part[start : start + size] for part in lanes)
                    done.append(self.placement.call(compiled, self.arrays, settings, chunk))
                    if start:
                        done[-2] = tuple(map(np.asarray, done[-2]))
                        self.check()
            finally:
                if done:
                    pair = tuple(np.concatenate([np.asarray(part) for part in side])[:count] for side in zip(*done))
                    deliver(len(pair[0]), unpack(layout, pair))

    def map(self, kernel: Kernel, settings: Any, lanes: Any, size: int) -> Any:
        """One call of the kernel for each of one or more lanes, `size` at a time."""
        results = []
        self._run(kernel, settings, lanes, size, lambda _, result: results.append(result))
        return results[0]

    def advance(self, kernel: Kernel, settings: Any, state: Any, size: int) -> bool:
        """One round, in place, for the lanes that are still running. False if there were none."""
        running = np.flatnonzero(state.status == RUNNING)
        if len(running):
            self._run(kernel, settings, rows(state, running), size, lambda k, new: assign(state, running[:k], new))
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
