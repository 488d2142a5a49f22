"""Holding each rewritten form of a function against the function as plain JAX runs it.

A form that disagrees is dropped, which costs time and never accuracy. The points are few, so a run's own points are
judged too before they are returned.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common import log, warn
from .._descent import Descents, by_gradients, untried
from .._engine import Cloud, Engine, Task, rows
from .._local import kink_sizes, outputs
from .._program import Program, on_host
from .._sets import Feasible, compress

_FORMS = {"supports": "the restriction to supports", "stand-ins": "the smoothing of kinks"}
_SIZES = 1.0, 0.03, 30.0, 1e-4  # of the points, which are tried in turn until the function is finite at some
# Shares of a float's digits. A wrong rule errs in the first digits, and rounding in the last.
VALUE_DIGITS, _SLOPE_DIGITS = 0.45, 0.3
_BLUR_DIGITS = 0.75  # a stand-in this sharp errs by less than that
_NUDGE = 16  # epsilons by which a twin point moves
_NOISE = 100  # times the change that the nudge makes; an error within that is rounding
LANES = 32  # in a call of the plain form, which also gets whole fronts


class _Verdict(NamedTuple):
    """Plain JAX's values (k, outputs) and Jacobians (k, outputs, n), and how far from them is only rounding."""

    f: np.ndarray
    jacobian: np.ndarray
    f_slack: np.ndarray
    slack: np.ndarray

    def accepts(self, f: np.ndarray, jacobian: np.ndarray | None = None) -> bool:
        """Where plain JAX gives no finite number there is nothing to hold against."""
        wrong = np.isfinite(self.f_slack) & ~(np.abs(f - self.f) <= self.f_slack)
        if jacobian is None or wrong.any():
            return not wrong.any()
        return not (np.isfinite(self.slack) & (np.abs(jacobian - self.jacobian) > self.slack)).any()


def plain_task(task: Task) -> Task:
    """The task with no rewriting at all."""
    return task if task.plain is None else task._replace(**task.plain._asdict(), quadratics=None, widened=False)


def _verdict(task: Task, x: np.ndarray, seconds: float | None) -> _Verdict:
    eps = float(np.finfo(np.float32 if task.widened else task.dtype).eps)
    rng, plain = np.random.default_rng(0), plain_task(task)

    def nudged(array: Any) -> Any:
        return (array * (1 + _NUDGE * eps * rng.uniform(-1, 1, array.shape))).astype(array.dtype)

    other = plain
    if task.widened:  # plain JAX rounds the data too
        other = plain._replace(
            data=tuple(
                nudged(np.asarray(a)) if a.dtype in (np.float32, np.float64) else a for a in map(on_host, plain.data)
            )
        )
    (f, jacobian), (twin, twin_jacobian) = (
        (part.astype(float) for part in unwatched(own, seconds).slopes(at, LANES))
        for own, at in ((plain, x), (other, nudged(x)))
    )
    sizes = np.nan_to_num(np.abs(jacobian), posinf=0)
    f_slack = eps**VALUE_DIGITS * (np.abs(f) + (sizes * np.abs(x[:, None])).sum(axis=2)) + _NOISE * np.abs(twin - f)
    noise = np.nan_to_num(np.abs(twin_jacobian - jacobian), posinf=0).max(axis=2, keepdims=True)
    # A slope that is 0 but for rounding is measured by the value that it would change.
    scale = sizes.max(axis=2, keepdims=True) + eps**_SLOPE_DIGITS * np.abs(f[..., None]) / _reach(x)[:, None, None]
    return _Verdict(f, jacobian, f_slack, eps**_SLOPE_DIGITS * scale + _NOISE * noise + 0 * jacobian)


def _reach(x: np.ndarray) -> np.ndarray:
    return np.where(x.any(axis=1), np.abs(x).max(axis=1), 1)


def unwatched(task: Task, seconds: float | None) -> Engine:
    engine = Engine(task, seconds)
    engine.watching = False
    return engine


def _points(feasible: Feasible, size: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Dense points (k, n) strictly inside the bounds, half of them positive, and a support (k, w) for each."""
    count = kink_sizes.SAMPLES
    centre = np.clip(0, feasible.low, feasible.high)
    low, high = np.maximum(feasible.low, centre - size), np.minimum(feasible.high, centre + size)
    low = np.where((np.arange(count)[:, None] % 2 == 0) & (high > centre), centre, low)
    x = low + (high - low) * rng.uniform(0.05, 0.95, (count, feasible.n))
    needed = feasible.forced | (feasible.unit == len(feasible.members))
    return x, np.argpartition(rng.random(x.shape) - needed, feasible.width - 1, axis=1)[:, : feasible.width]


def _holds(trial: Callable[[], bool]) -> bool:
    try:
        return trial()
    except TimeoutError:
        raise
    except Exception:
        log.debug("A rewriting of the function failed to run.", exc_info=True)
        return False


def dropped(form: str) -> None:
    log.info("Dropped %s, which does not agree with the function as plain JAX runs it.", form)


def _prepare(task: Task) -> bool:
    """Ask for the check's kernels, which the run needs too, so that each compiles while the next is traced."""
    x, engine, plain = task.feasible.witness[None], Engine(task), Engine(plain_task(task))
    if not task.program.quadratic and by_gradients(engine):  # the slowest to compile goes first
        Descents(engine, untried(engine)).prepare(narrow_too=False)
    plain.prepare(*plain.slopes_call(x, LANES))
    engine.prepare(*engine.slopes_call(x))
    return bool(engine.prepare(*engine.local_slopes_call(*compress(task.feasible, x))))


def _called_whole(task: Task) -> Task:
    dropped("the flattened program")
    if task.widened:
        warn(
            "The objectives hold float32 arrays where JAX does not promote them, and could not be run in 64 bits. So "
            "values and constraints have float32's accuracy. Make those arrays float64, or pass dtype=np.float32."
        )
    return plain_task(task)


def checked(task: Task, seconds: float | None = None, met: Cloud | None = None) -> Task:
    """The task, without the forms that disagree at some random points, or at the points that a run has `met`."""
    if task.plain is None or task.program is task.plain.program:
        return task
    feasible, rng = task.feasible, np.random.default_rng(0)
    _holds(functools.partial(_prepare, task))
    for size in _SIZES:
        dense, index = _points(feasible, size, rng)
        z = np.take_along_axis(dense, index, axis=1)
        if met is not None:
            index, z = (np.resize(part, index.shape) for part in (met.index, met.z))
        sparse = unwatched(task, seconds).dense(index, z.astype(task.dtype))
        x = np.vstack([dense.astype(task.dtype), sparse])
        if np.isfinite((verdict := _verdict(task, x, seconds)).f).all(axis=1).any():
            break
    # Off its support a sparse point sits on kinks, where any subgradient is right; and so may a point of a front.
    judged = np.vstack([np.ones(dense.shape, bool), (sparse != 0) & (met is None)])
    verdict = verdict._replace(slack=np.where(judged[:, None], verdict.slack, np.nan))
    if not _holds(lambda: verdict.accepts(*unwatched(task, seconds).slopes(x))):
        return _called_whole(task)
    local, blur = rows(verdict, slice(len(dense), None)), np.finfo(task.dtype).eps ** _BLUR_DIGITS

    def on_supports(program: Program) -> bool:
        engine = unwatched(task._replace(program=program), seconds)

        def accepts(f: np.ndarray, jacobian: np.ndarray) -> bool:
            return local.accepts(f, np.stack([engine.dense(index, own) for own in jacobian.swapaxes(0, 1)], axis=1))

        if not (holds := accepts(*engine.local_slopes(index, z))) or not engine.program.needs_blur:
            return holds
        engine.rescale(engine.x_scale, engine.f_scale, kink_sizes.at_points(engine, dense, sparse))
        if by_gradients(engine):  # a Hessian on a support may not even fit
            f, jacobian = Descents(engine, untried(engine)).blurred_slopes(sparse, blur)
            return local.accepts(np.where(np.isnan(f), local.f, f), jacobian)
        blurred = outputs.Compiled(engine, index, np.full(len(z), blur))
        return accepts(*blurred.expansion(z, np.zeros(local.f.shape))[:2])

    kinked = bool(task.program.kinks)
    for forms in [(), ("supports",), *[("stand-ins",), ("supports", "stand-ins")] * kinked]:
        program = functools.reduce(Program.without, forms, task.program)
        if _holds(functools.partial(on_supports, program)):
            if forms:
                dropped(" and ".join(_FORMS[form] for form in forms))
            return task._replace(program=program)
    return _called_whole(task)


def agrees(task: Task, form: str, x: np.ndarray, f: np.ndarray, jacobian: np.ndarray) -> bool:
    """Whether another form's outputs and Jacobians at some points are the function's."""
    if not (holds := _verdict(task, x, None).accepts(f, jacobian)):
        dropped(form)
    return holds
