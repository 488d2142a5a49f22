"""The one driver: it batches, chunks and shards kernels, and watches the clock between calls."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import RUNNING, Status
from .._inputs import checks
from .._program import Form, Program, precision
from .._sets import Feasible, Limits, padded
from .chunks import abandonable, run_all
from .compiler import Compiler, Operands
from .devices import Placement
from .kernels import Exchange, Generic, Kernel, Signature
from .lanes import assign, count, rows
from .model import Arrays
from .oracles import At, Slopes, expansion, joint_values, slopes, values
from .packing import Padding, pack, unpack
from .progress import Progress

MEMORY = 128e6
"""Bytes that the lanes of one call may hold, on each CPU device."""

ROUND_WORK = 4e9
"""Multiply-adds in one call, which keeps it to a fraction of a second."""


_LIGHT = 1e5
"""Work of an evaluation that takes microseconds even in unoptimised code."""


_NARROW = 32
"""Up to this width, the sums in a kernel on a support are small."""

_GRACE = 5.0
"""Seconds past the time limit that a call may take, if the run has no front without it."""

_DENSE = (values, joint_values, expansion)


class _Rehearsed(Exception):
    """Ends a rehearsal, once its kernels have been asked for."""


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
    limits: Limits | None = None
    hessians: jax.Array | None = None  # (m, n, n), if they are known to be constant
    plain: Form | None = None  # the function as plain JAX runs it
    widened: bool = False  # whether that is in 32 bits, and `program` in 64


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
        self._rehearsing = False
        self._compiler = Compiler(self.program, self.dtype, self.placement, (progress or Progress(False)).compiling)
        self.cost, self._held = self.program.cost()
        self.local_cost = (self.program.joint or self.program).cost(self.width)[0]
        with precision(self.dtype):
            self._data, self._hessians = self.placement.replicate((task.data, task.hessians))
        centres = self.program.joint.l1_centres(task.data) if self.program.joint else {}
        self.limits = task.limits
        self.walls = task.limits and task.limits.walls(
            self.dtype, {output - self.m: c for output, c in centres.items() if output >= self.m}
        )
        self.rows = len(task.limits.low) if task.limits else 0
        self.kinked = bool(self.program.kinks)
        entries = sum(math.prod(kink.kind.shape) for kink in self.program.kinks)
        self.rescale(np.ones(self.n), np.ones(self.m), np.ones(entries))

    def rescale(self, x_scale: np.ndarray, f_scale: np.ndarray, kinks: np.ndarray, fence: float = math.inf) -> None:
        """Work on x / x_scale and F / f_scale, with these sizes of kinks. Powers of two keep bounds exact."""
        self.kink_sizes, kinds = kinks, [kink.kind for kink in self.program.kinks]
        parts = np.split(kinks, np.cumsum([math.prod(kind.shape) for kind in kinds], dtype=int))
        sizes = tuple(part.reshape(kind.shape).astype(kind.dtype) for part, kind in zip(parts, kinds))
        self.x_scale, self.f_scale = x_scale.astype(self.dtype), f_scale.astype(self.dtype)
        self.feasible = self.task.feasible.rescaled(self.x_scale)
        if fence < math.inf:
            self.feasible = self.feasible.fenced(fence)
        with precision(self.dtype):
            rest = self.placement.replicate((self.x_scale, self.f_scale, padded(self.feasible), sizes, self.walls))
            arrays = Arrays._make([self._data, *rest, self._hessians])
        self._with_objectives, self._without = Operands.of(arrays), Operands.of(arrays.feasible)
        self.padding = Padding(self.n, self.width, arrays.feasible.n, arrays.feasible.width)

    def remaining(self) -> float:
        """Seconds until the time limit."""
        return self.seconds - (time.perf_counter() - self.began)

    def check(self) -> None:
        """Raise `Stop` if any process has run out of time or been interrupted."""
        if self.watching:
            interrupted, late = self.placement.any([self.interrupted, self.remaining() <= 0])
            if interrupted or late:
                raise Stop(Status.interrupted if interrupted else Status.time_limit)

    def _check_alone(self) -> None:
        """`check` in the middle of a wait, which several processes do not reach together."""
        if not self.placement.shared:
            self.check()

    def _waiting(self) -> Callable[[], None]:
        """A check for the wait on a call that starts now."""
        deadline = time.perf_counter() + max(self.remaining(), 0) + _GRACE

        def check() -> None:
            self._check_alone()
            if not self.watching and time.perf_counter() > deadline:
                raise TimeoutError(
                    "The objectives did not return within the time limit, so there is no front. If they hold a loop "
                    "that may not end, limit its steps; otherwise allow more time."
                )

        return check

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

    def local_chunk(self, most: int) -> int:
        """`chunk` for kernels that take Jacobians on a support."""
        outputs = self.m + self.rows
        return self.chunk(most, (outputs + 2) * self.local_cost, self.local_floats(self.width, outputs))

    def local_floats(self, width: int, directions: int) -> float:
        """Floats held by a lane that takes derivatives along some directions on a support."""
        program = self.program.joint or self.program
        return 2 * program.gathered(width) + (directions + 2) * (program.cost(width)[1] + 4 * width)

    def steps(self, size: int, work: float, most: int) -> np.ndarray:
        """Iterations in one call of `size` lanes."""
        return np.asarray(np.clip(ROUND_WORK * self.placement.gain / (size * work), 1, most), np.int32)

    def rehearse(self, work: Callable[[], Any]) -> None:
        """Start to compile the first kernels that `work` would run, and run nothing."""
        self._rehearsing = True
        try:
            with contextlib.suppress(_Rehearsed):
                work()
        finally:
            self._rehearsing = False

    def _operands(self, kernel: Kernel) -> Operands:
        return self._without if isinstance(kernel, Generic) else self._with_objectives

    def _run(
        self,
        kernels: Kernel | Sequence[Exchange],
        settings: Any,
        lanes: Any,
        size: int,
        brief: bool,
        cycles: int,
        deliver: Callable[[np.ndarray, Any], None],
    ) -> None:
        """Run each chunk, and deliver the rows and results of those that are done, even if the run stops.

        Every call has the same shape, so a short chunk repeats its last lane.
        """
        self.check()
        placement, size, total = self.placement, size * self.placement.count, count(lanes)
        chunks, padding, dtype = -(-total // size), self.padding, self.dtype
        small = padding.padded_width <= _NARROW and kernels not in _DENSE
        settings_layout, settings = pack(settings, padding, dtype)
        layout, packed = pack(lanes, padding, dtype, chunks * size)
        with precision(dtype):
            calls: list[tuple[Signature, Any, Any]] = []

            def request(signature: Signature, settings: np.ndarray) -> Any:
                built = self._compiler.request(signature, self._operands(signature.kernel))
                calls.append((signature, built, placement.send_settings(settings)))
                return built.layout

            if isinstance(kernels, Sequence):
                query, queries = pack(lanes.query, padding, dtype, chunks * size)
                for oracle, step, its_settings in kernels:
                    its_layout, its_settings = pack(its_settings, padding, dtype)
                    generic = isinstance(oracle, Generic)
                    asked = Signature(oracle, size, its_layout, query, brief=brief and generic, small=generic and small)
                    answer = request(asked, its_settings)
                    result = request(
                        Signature(step, size, settings_layout, layout, answer, cycles > 0, brief, small), settings
                    )
            else:
                result = request(Signature(kernels, size, settings_layout, layout, brief=brief, small=small), settings)
            if self._rehearsing:
                raise _Rehearsed
            ready = [self._bound(*call) for call in calls]
            done: dict[int, np.ndarray] = {}

            def work(chunk: int) -> None:
                part = slice(chunk * size, (chunk + 1) * size)
                state = placement.send(packed[part])
                if len(ready) == 1:
                    (state,) = ready[0](state)
                else:
                    asking = [placement.send(queries[part])]
                    for oracle, step in list(zip(ready[::2], ready[1::2])) * max(cycles, 1):
                        state, *asking = step(state, *oracle(*asking))
                done[chunk] = placement.fetch(state)

            def run(check: Callable[[], None]) -> None:
                with precision(dtype):  # callbacks into the user's Python may not expect two threads
                    threads = placement.threads if self.program.shareable else 1
                    run_all(chunks, work, threads, lambda: precision(dtype), check)

            try:
                if self.program.habits.may_stall and not placement.shared:
                    abandonable(lambda: run(self.check), self._waiting())
                else:
                    run(self.check)
            finally:
                if order := sorted(done.copy()):
                    which = (np.array(order)[:, None] * size + np.arange(size)).ravel()
                    which = which[which < total]
                    deliver(which, unpack(result, np.concatenate([done[i] for i in order])[: len(which)], padding))

    def _bound(self, signature: Signature, built: Any, settings: Any) -> Callable[..., Any]:
        operands = self._operands(signature.kernel)
        executable = self._compiler.executable(signature, operands, built, self._check_alone)
        return lambda *packed: executable(*operands.leaves, settings, *packed)

    def map(self, kernel: Kernel | Exchange, settings: Any, lanes: Any, size: int, brief: bool = False) -> Any:
        """One call of the kernel for each of one or more lanes, `size` at a time."""
        results, kernels = [], [kernel] if isinstance(kernel, Exchange) else kernel
        self._run(kernels, settings, lanes, size, brief, 0, lambda _, result: results.append(result))
        return results[0]

    def advance(
        self,
        kernels: Kernel | Sequence[Exchange],
        settings: Any,
        state: Any,
        size: int,
        brief: bool = False,
        cycles: int = 1,
    ) -> bool:
        """One round, in place, for the lanes that are still running. False if there were none.

        A round is one call of a kernel, or some `cycles` through a list of exchanges.
        """
        running = np.flatnonzero(state.status == RUNNING)
        if len(running):
            lanes = rows(state, running)
            self._run(
                kernels, settings, lanes, size, brief, cycles, lambda done, new: assign(state, running[done], new)
            )
        return bool(len(running))

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """F (k, m) at dense points (k, n)."""
        if not len(x):
            return np.zeros((0, self.m), self.dtype)
        return self.map(values, (), At(x.astype(self.dtype, copy=False)), self.dense_chunk(8), self.cost < _LIGHT)

    def slopes(self, x: np.ndarray) -> Slopes:
        """F and then the constraints' values (k, outputs), and their Jacobians (k, outputs, n), at dense points."""
        return self.map(slopes, (), At(x.astype(self.dtype, copy=False)), self.dense_chunk(8))

    def broken(self, x: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Which of the user's constraints (k, rows) each dense point breaks, given all `outputs` if they are known."""
        if self.limits is None or self.walls is None or not len(x):
            return np.zeros((len(x), self.rows), bool)
        if outputs is None:
            outputs = self.map(joint_values, (), At(x.astype(self.dtype)), self.dense_chunk(8), self.cost < _LIGHT)
        return self.limits.broken(x * self.x_scale, outputs[:, self.m :] * self.walls.size)

    def admitted(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """F at sparse points, with NaN for those that break one of the user's constraints."""
        x = self.dense(index, z)
        return np.where(self.broken(x).any(axis=1, keepdims=True), np.nan, self.evaluate(x))

    def dense(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Dense points (k, n) from sparse ones (k, w)."""
        x = np.zeros((len(z), self.n + 1), self.dtype)
        np.put_along_axis(x, index, z, axis=1)
        return x[:, :-1]
