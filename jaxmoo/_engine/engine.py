"""The one driver: it batches, chunks and shards kernels, and watches the clock between calls."""

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import RUNNING
from .._program import Form, Program, calling, precision
from .._sets import Feasible, Limits, padded, padded_width
from .chunks import abandonable, run_all
from .clock import Clock
from .compiler import Built, Compiler
from .devices import Placement
from .kernels import Arguments, Generic, Kernel, Signature, or_nan
from .lanes import assign, rows
from .model import Arrays
from .oracles import At, Slopes, Sparse, expansion, local_slopes, slopes, values
from .progress import Progress
from .quadratics import Quadratics

MEMORY = 128e6
"""Bytes that the lanes of one call may hold, on each CPU device."""

ROUND_WORK = 4e9
"""Multiply-adds in one call, which keeps it to a fraction of a second."""

MOST_INTEGER = 2**31 - 1
"""That a kernel can count to."""

_UPKEEP = 200
"""Work for each variable in a dense step besides the objectives' own: projecting and pruning, mostly."""

_LIGHT = 1e5
"""Work of an evaluation that takes microseconds even in unoptimised code."""

_COSTLY = 3e4
"""Work of an evaluation at one nonzero, past which a solve takes longer than compiling it."""

_NARROW = 32
"""Up to this width, the sums in a kernel on a support are small."""

_DENSE = (values, slopes, expansion)


def within(budget: float, cost: float, least: int, most: int) -> int:
    """How many things of this cost the budget pays for, kept to a range."""
    return int(min(max(budget / cost, least), most))


def lengthened(array: np.ndarray, length: int, fill: Any = 0) -> np.ndarray:
    """With its last axis padded, so that problems of nearly one size share compiled code."""
    if array.shape[-1] == length:
        return array
    result = np.full((*array.shape[:-1], length), fill, array.dtype)
    result[..., : array.shape[-1]] = array
    return result


class Task(NamedTuple):
    """What the engine needs of a problem."""

    program: Program
    data: tuple[jax.Array, ...]
    feasible: Feasible
    dtype: np.dtype
    limits: Limits | None = None
    quadratics: Quadratics | None = None  # the same outputs, if they are provably that
    plain: Form | None = None  # the function as plain JAX runs it
    widened: bool = False  # whether that is in 32 bits, and `program` in 64


class Call(NamedTuple):
    """A kernel, ready for batches. A step comes with the oracle that answers its lanes' `query`."""

    kernel: Kernel
    settings: Any
    size: int  # lanes on one device at a time
    brief: bool = False  # whether it runs so briefly that optimising it would take longer
    oracle: Kernel | None = None
    small: bool | None = None  # whether its arrays are a few entries wide, if its kind of kernel does not tell


class Engine(Clock):
    """Runs kernels on one problem, in the units set by `rescale`."""

    def __init__(
        self,
        task: Task,
        time_limit: float | None = None,
        devices: Sequence[Any] | None = None,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(time_limit, Placement(devices))
        self.task, self.program, self.dtype, self.progress = task, task.program, task.dtype, progress
        self.n, self.m, self.width = task.program.n, task.program.m, task.feasible.width
        costly = (task.program.smooth or task.program).cost(1)[0] > _COSTLY
        self.padded_n, self.padded_width = padded(task.feasible).n, padded_width(task.feasible, costly)
        self.eps = float(np.finfo(self.dtype).eps)
        self.gurobi_calls = 0
        self.cost, self._held = self.program.cost()
        self.local_cost = (self.program.joint or self.program).cost(self.width)[0]
        centres = self.program.joint.l1_centres(task.data) if self.program.joint else {}
        self.limits = task.limits
        self.walls = task.limits and task.limits.walls(
            self.dtype, {output - self.m: c for output, c in centres.items() if output >= self.m}
        )
        self.rows = len(task.limits.low) if task.limits else 0
        self.kinked = bool(self.program.kinks)
        self._sent: dict[Any, Any] = {}
        entries = sum(math.prod(kink.kind.shape) for kink in self.program.kinks)
        self.rescale(np.ones(self.n), np.ones(self.m), np.ones(entries))

    def rescale(self, x_scale: np.ndarray, f_scale: np.ndarray, kinks: np.ndarray, fence: float = math.inf) -> None:
        """Work on x / x_scale and F / f_scale, with these sizes of kinks. Powers of two keep bounds exact."""
        self.kink_sizes, self.x_scale, self.f_scale = kinks, x_scale.astype(self.dtype), f_scale.astype(self.dtype)
        self.feasible = self.task.feasible.rescaled(self.x_scale)
        if fence < math.inf:
            self.feasible = self.feasible.fenced(fence)
        self._row_scale = self.walls.size if self.walls else np.ones(0, self.dtype)
        self._sent = {key: value for key, value in self._sent.items() if key[1] == "data"}
        vars(self).pop("quadratics", None)

    @functools.cached_property
    def quadratics(self) -> Quadratics | None:
        """The task's, in the present units."""
        own = self.task.quadratics
        return own and own.rescaled(self.x_scale, np.append(self.f_scale, self._row_scale))

    def dense_work(self, passes: int = 1) -> float:
        """Of a step from a dense point that runs the objectives this many times."""
        return passes * self.cost + _UPKEEP * self.n

    def chunk(self, most: int, work: float, floats: float) -> int:
        """Lanes in one call on one device, for a lane that does `work` in a step and holds `floats`."""
        gain = self.placement.gain
        fit = min(most * gain, MEMORY * gain / (floats * self.dtype.itemsize), ROUND_WORK * gain / work)
        return 1 if self.program.habits.solitary else 1 << max(0, int(fit).bit_length() - 1)

    def dense_chunk(self, most: int) -> int:
        """`chunk` for kernels that take Jacobians in all n variables."""
        return self.chunk(most, (self.m + 2) * self.cost, (self.m + 2) * (self._held + 6 * self.n))

    def local_chunk(self, most: int) -> int:
        """`chunk` for kernels that take Jacobians on a support."""
        outputs, width = self.m + self.rows, self.padded_width
        work = (outputs + 2) * (self.program.joint or self.program).cost(width)[0]
        return self.chunk(most, work, self.local_floats(width, outputs))

    def local_floats(self, width: int, directions: int) -> float:
        """Floats held by a lane that takes derivatives along some directions on a support."""
        program = self.program.joint or self.program
        return 2 * program.gathered(width) + (directions + 2) * (program.cost(width)[1] + 4 * width)

    def steps(self, size: int, work: float, most: int) -> int:
        """Iterations in one round of `size` lanes."""
        return within(ROUND_WORK * self.placement.gain, size * work, 1, most)

    def _operands(self, generic: bool) -> tuple[list[Any], tuple[Any, ...]]:
        """The arrays that every call of a kernel starts with, and their form."""
        key, data = (self.placement, generic), (self.placement, "data")
        if key not in self._sent:
            kinds = [kink.kind for kink in self.program.kinks]
            parts = np.split(self.kink_sizes, np.cumsum([math.prod(kind.shape) for kind in kinds], dtype=int))
            sizes = tuple(part.reshape(kind.shape).astype(kind.dtype) for part, kind in zip(parts, kinds))
            with precision(self.dtype):
                if not generic and data not in self._sent:
                    self._sent[data] = self.placement.replicate(self.task.data)
                own = self.placement.replicate(
                    padded(self.feasible) if generic else (self.x_scale, self.f_scale, sizes, self._row_scale)
                )
            arguments = Arguments.of(own if generic else Arrays(self._sent[data], *own))
            self._sent[key] = arguments.leaves, arguments.form()
        return self._sent[key]

    def _compiler(self) -> Compiler:
        return Compiler(self.program, self.dtype, self.placement, (self.progress or Progress(False)).compiling)

    def prepare(self, call: Call, lanes: Any) -> list[tuple[Signature, Built, list[Any]]]:
        """Start to compile what a call on lanes like these needs, its oracle first, and run nothing."""
        prepared: list[tuple[Signature, Built, list[Any]]] = []
        kernels = [(call.oracle, (), lanes.query, call.brief and self.cost < _LIGHT)] if call.oracle else []
        for kernel, settings, own, brief in [*kernels, (call.kernel, call.settings, lanes, call.brief)]:
            (leaves, problem), settings = (
                self._operands(isinstance(kernel, Generic)),
                Arguments.of(settings, self.dtype),
            )
            forms = Arguments.of(own, self.dtype).form(1), *(built.form for _, built, _ in prepared)
            small = self.cost < _LIGHT if kernel in _DENSE else self.padded_width <= _NARROW
            small = (small and kernel is not expansion) if call.small is None else call.small
            size = call.size * self.placement.count
            signature = Signature(kernel, size, problem, settings.form(), forms, brief, small or brief)
            prepared.append((signature, self._compiler().request(signature), leaves))
        return prepared

    def _bound(self, call: Call, lanes: Any, form: tuple[Any, ...]) -> tuple[Callable[..., Any], Any]:
        """A function from a chunk's arrays to those after one step, and the structure of its result."""
        settings = Arguments.of(call.settings, self.dtype)
        key = self.placement, call.kernel, call.size, call.brief, form, settings.form()
        if key not in self._sent:
            prepared = self.prepare(call, lanes)
            ready = [
                functools.partial(self._compiler().executable(signature, built, self.check_alone), *operands)
                for signature, built, operands in prepared
            ]
            if self.program.habits.solitary and not isinstance(prepared[0][0].kernel, Generic):
                ready[0] = functools.partial(or_nan, ready[0], prepared[0][0].size, prepared[0][1].form[1])
            asked = jax.tree.leaves(form[0].unflatten(range(len(form[1]))).query) if call.oracle else None
            self._sent[key] = ready, asked, prepared[-1][1].form[0]
        (*oracle, kernel), asked, structure = self._sent[key]
        kernel = functools.partial(kernel, *self.placement.send_settings(settings.leaves))
        if not oracle:
            return kernel, structure
        return lambda *state: kernel(*state, *oracle[0](*[state[place] for place in asked])), structure

    def _run(self, call: Call, lanes: Any, steps: int, deliver: Callable[[Any, Any], None]) -> None:
        """Run each chunk, and deliver the rows and results of those that are done, even if the run stops.

        Every call has the same shape, so a short chunk repeats its last lane.
        """
        leaves, _ = arguments = Arguments.of(lanes, self.dtype)
        self.check(zlib.crc32(b"".join(leaf.tobytes() for leaf in leaves)) if self.placement.shared else 0)
        placement, size, total = self.placement, call.size * self.placement.count, len(leaves[0])
        if total % size:
            which = np.arange(total + -total % size)
            leaves = [leaf.take(which, axis=0, mode="clip") for leaf in leaves]
        done: dict[int, list[np.ndarray]] = {}

        def work(chunk: int) -> None:
            state = placement.send([leaf[chunk * size : (chunk + 1) * size] for leaf in leaves])
            for _ in range(steps):
                state = step(*state)
            done[chunk] = placement.fetch(state)

        def run() -> None:  # callbacks into the user's Python may not expect two threads
            threads = placement.threads if self.program.shareable else 1
            run_all(len(leaves[0]) // size, work, threads, lambda: calling(self.dtype), self.check_alone)

        step, structure = self._bound(call, lanes, arguments.form(1))
        try:
            abandonable(run, self.waiting()) if self.program.habits.may_stall and not placement.shared else run()
        finally:
            if order := sorted(done.copy()):
                which = (np.array(order)[:, None] * size + np.arange(size)).ravel()
                which, parts = which[which < total], zip(*[done[chunk] for chunk in order])
                deliver(which, structure.unflatten([np.concatenate(part)[: len(which)] for part in parts]))

    def call(self, call: Call, lanes: Any) -> Any:
        """The kernel's result for each of one or more lanes."""
        results: list[Any] = []
        self._run(call, lanes, 1, lambda _, result: results.append(result))
        return results[0]

    def map(self, kernel: Kernel, settings: Any, lanes: Any, size: int, brief: bool = False) -> Any:
        return self.call(Call(kernel, settings, size, brief), lanes)

    def advance(self, call: Call, state: Any, steps: int) -> bool:
        """One round of steps, in place, for the lanes that are still running. False if there were none."""
        running = np.flatnonzero(state.status == RUNNING)
        if len(running):
            self._run(call, rows(state, running), steps, lambda done, new: assign(state, running[done], new))
        return bool(len(running))

    def padded_points(self, index: np.ndarray, z: np.ndarray) -> Sparse:
        """Sparse points as kernels take them."""
        return Sparse(lengthened(index, self.padded_width, self.n), lengthened(z, self.padded_width))

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        if not len(x):
            return np.zeros((0, self.m + self.rows), self.dtype)
        return self.map(values, (), At(x.astype(self.dtype, copy=False)), self.dense_chunk(8), self.cost < _LIGHT)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """F (k, m) at dense points (k, n)."""
        return self._outputs(x)[:, : self.m]

    def slopes_call(self, x: np.ndarray, most: int = 8) -> tuple[Call, At]:
        return Call(slopes, (), self.dense_chunk(most), self.cost < _LIGHT), At(
            lengthened(x.astype(self.dtype, copy=False), self.padded_n)
        )

    def slopes(self, x: np.ndarray, most: int = 8) -> Slopes:
        """F and then the constraints' values (k, outputs), and their Jacobians (k, outputs, n), at dense points."""
        f, jacobian = self.call(*self.slopes_call(x, most))
        return Slopes(f, jacobian[..., : self.n])

    def local_slopes_call(self, index: np.ndarray, z: np.ndarray) -> tuple[Call, Sparse]:
        return Call(local_slopes, (), self.local_chunk(16), self.cost < _LIGHT), self.padded_points(
            index, z.astype(self.dtype, copy=False)
        )

    def local_slopes(self, index: np.ndarray, z: np.ndarray) -> Slopes:
        """The same at sparse points (k, w), on their supports."""
        f, jacobian = self.call(*self.local_slopes_call(index, z))
        return Slopes(f, jacobian[..., : self.width])

    def broken(self, x: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Which of the user's constraints (k, rows) each dense point breaks, given all `outputs` if they are known."""
        if self.limits is None or not len(x):
            return np.zeros((len(x), self.rows), bool)
        outputs = self._outputs(x) if outputs is None else outputs
        return self.limits.broken(x * self.x_scale, outputs[:, self.m :] * self._row_scale)

    def dense(self, index: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Dense points (k, n) from sparse ones (k, w)."""
        x = np.zeros((len(z), self.n + 1), self.dtype)
        x[np.arange(len(z))[:, None], index] = z
        return x[:, :-1]
