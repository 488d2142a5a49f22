"""`Problem`: objectives, data and constraints, checked and traced once."""

import copy
import dataclasses
import hashlib
import pickle
import warnings
from collections.abc import Callable, Sequence, Sized
from typing import Any, Self

import jax
import numpy as np

from .._common import public, warn
from .._engine import Cloud, Engine, Task
from .._inputs import Structure, checks, distinct, numeric, pickling, signed, tables
from .._program import Form, as_bytes, on_host, precision, trace
from . import given_points, judge, rows
from .arguments import refuse_nan
from .condensing import condensed
from .conflicts import starting_point
from .constraints import build as build_feasible
from .objectives import Convex
from .structured import flat_arguments
from .variables import structure_in
from .whole_function import WholeFunction


class Problem:
    """Minimise every objective over the x with at most `s` nonzero entries. Immutable.

    Args:
        objectives: One JAX function that returns m values, or a sequence of m scalar functions. Each is called
            as `fn(x)`, or as `fn(x, args)` when `args` is given.
        n: The number of variables; or a pytree such as a model, in whose structure the objectives then receive them.
            Its functions, text, masks, indices and random keys stay as they are.
            A complex entry is two variables, its real and then its imaginary part, which `s` counts once.
            `bounds`, `min_size`, `groups` and `free` (as booleans) may be given in it, with one value for a whole leaf.
        s: The most variables, or groups, that may be nonzero.
        args: Any pytree of data. Its arrays are traced, so new data of the same shape compiles nothing.
        names: A label for each variable, or for each entry if some are complex.
        objective_names: A label for each objective.
        dtype: `float64` or `float32`.
        bounds: `(low, high)`, each one number or n, or SciPy's `Bounds`. A variable whose range excludes 0 is always
            nonzero.
        total: The sum of the entries of x.
        min_size: The least magnitude of a nonzero entry; one number or n.
        groups: A label for each variable. `s` then counts the groups that have a nonzero entry.
        free: Indices or names of variables that `s` does not count.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them. A `fun` is a JAX
            function.
        maximize: The name or index of an objective to maximise, or a list of them.

    Raises:
        ValueError: A value is out of range, the data hold NaN, or the constraints cannot be met.
        TypeError: An argument has the wrong type, or JAX cannot trace the objectives.

    Example:
        >>> import jax.numpy as jnp, jaxmoo
        >>> problem = jaxmoo.Problem(lambda x: (jnp.sum((x - 1) ** 2), x @ x), n=4, s=2)
        >>> problem.m, problem.evaluate([1, 0, 0, 1])
        (2, array([2., 2.]))
    """

    n: int
    s: int
    m: int
    objectives: Any
    args: Any
    names: tuple[str, ...] | None
    objective_names: tuple[str, ...] | None
    dtype: np.dtype
    maximize: tuple[int, ...]
    _given: dict[str, Any]
    _structure: Structure | None
    _forms: dict[str, Task]  # the task, once "checked" and once "quick"; shared with other sizes
    _task: Task  # as it was traced
    _digest: str

    @public
    def __init__(
        self,
        objectives: Callable[..., Any] | Sequence[Callable[..., Any]],
        n: Any,
        s: int,
        *,
        args: Any = None,
        names: Sequence[Any] | None = None,
        objective_names: Sequence[Any] | None = None,
        dtype: Any = np.float64,
        bounds: Any = None,
        total: float | None = None,
        min_size: Any = None,
        groups: Any = None,
        free: Any = None,
        constraints: Any = None,
        maximize: Any = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        dtype = np.dtype(dtype)
        if dtype not in (np.float64, np.float32):
            raise ValueError(f"dtype must be float64 or float32; got {dtype}.")
        structure = structure_in(given, dtype)
        n = checks.whole(n if structure is None else structure.size, "n", 1, checks.MAX_N)
        s = _checked_s(s, n, structure)
        given["names"] = _names(names, n, structure)
        names = given["names"] or (structure and tuple(distinct(structure.names())))
        feasible = build_feasible(n, s, names, dtype, *flat_arguments(given, structure))
        function = WholeFunction(given, n, names, dtype, structure)
        (program, data), plain, widened, captured, crossed = trace(function, n, dtype, arrays := function.arrays)
        if crossed:
            warn(
                f"The objectives combine an array of shape ({crossed}, 1) with one of shape ({crossed},), which "
                f"broadcasts to {crossed} × {crossed}. If the column is a target, flatten it with ravel()."
            )
        m = checks.whole(program.m, "The number of objectives", 1, checks.MAX_M)
        if program.gradient == "forward" and n > checks.MAX_FORWARD_N:
            raise ValueError(
                f"JAX can differentiate the objectives only in forward mode, which is limited to n = "
                f"{checks.MAX_FORWARD_N:,}. In place of lax.while_loop, use lax.scan or a loop of fixed length."
            )
        limits = rows.limits(function.constraints, function.counts, n) if program.joint else None
        captured = [array for array in captured if np.size(array) > 1]
        for array in captured:
            refuse_nan(array, "An array that the objectives read")
        digests = sorted(hashlib.sha256(as_bytes(array)).hexdigest() for array in [*arrays, *captured])
        vars(self).update(
            n=n,
            s=s,
            m=m,
            objectives=objectives,
            args=args,
            names=names,
            objective_names=_labels(objective_names, m, "objective_names"),
            dtype=dtype,
            maximize=function.maximize,
            _given=given,
            _structure=structure,
            _forms={},
            _task=_met(Task(program, data, feasible, dtype, limits, None, plain, widened), function.constraints),
            _digest=hashlib.sha256("".join(digests).encode()).hexdigest(),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Problem is immutable; build a new one to change {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __copy__(self) -> "Problem":
        return _with_state(type(self), vars(self))

    def __deepcopy__(self, _: dict[int, Any]) -> "Problem":
        return copy.copy(self)  # nothing in it can change

    def __reduce__(self) -> tuple[Any, ...]:
        task = self._task
        forms = [(form.program.key, tuple(map(on_host, form.data))) for form in (task, task.plain or task)]
        state = vars(self) | {"_forms": {}, "_task": (forms, task.feasible, task.limits)}
        return _unpickled, (type(self), pickling.dumps(state))

    def __repr__(self) -> str:
        return f"Problem(n={self.n}, s={self.s}, m={self.m})"

    @public
    def replace(self, **changes: Any) -> Self:
        """A new problem with some arguments changed: `problem.replace(args=test).evaluate(front.x)` validates a front.

        Changing `s` alone keeps the traced function and its data. Any other change reads them again.
        """
        if unknown := sorted(changes.keys() - self._given.keys()):
            raise TypeError(f"replace got {unknown[0]!r}, which is not among {', '.join(self._given)}.")
        given, new = self._given | changes, copy.copy(self)
        if changes.keys() - {"s"}:
            Problem.__init__(new, **given)
            return new
        s = _checked_s(given["s"], self.n, self._structure)
        feasible = build_feasible(self.n, s, self.names, self.dtype, *flat_arguments(given, self._structure))
        task = _met(self._task._replace(feasible=feasible), rows.read(given["constraints"], self.n, self.names))
        vars(new).update(s=s, _given=given, _task=task)
        return new

    @public
    def evaluate(self, x: Any) -> np.ndarray:
        """F at one point (n,) or model -> (m,), or at a batch (k, n) or list -> (k, m). They need not be feasible."""
        x = numeric.narrowed(given_points.read(x, self, "x"), self.dtype, "x")
        if x.ndim not in (1, 2) or x.shape[-1] != self.n:
            raise ValueError(f"x has shape {x.shape}; give one point ({self.n},) or a batch (k, {self.n}).")
        f = Engine(reference_task_of(self)).evaluate(x.reshape(-1, self.n))
        return signed(f, self.maximize).reshape(*x.shape[:-1], self.m)


def _kept(problem: Problem, name: str, make: Callable[[], Task]) -> Task:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxmoo.Problem; got {type(problem).__name__}.")
    if name not in problem._forms:
        problem._forms[name] = make()
    return problem._forms[name]._replace(feasible=problem._task.feasible, limits=problem._task.limits)


def task_of(problem: Problem, time_limit: float | None = None) -> Task:
    """The problem as the engine runs it, in those forms that agree with plain JAX."""
    return _kept(problem, "checked", lambda: judge.checked(problem._task, time_limit))


def quick_task_of(problem: Problem, time_limit: float | None = None) -> Task:
    """The same, from small matrices if the outputs are quadratic."""
    task = task_of(problem, time_limit)
    return _kept(problem, "quick", lambda: condensed(task) or task)


def reference_task_of(problem: Problem) -> Task:
    """The form whose values a user sees. A function that plain JAX runs in 32 bits keeps the digits of its widening."""
    return task_of(problem) if problem._task.widened else judge.plain_task(problem._task)


def corrected(problem: Problem, misled: Cloud) -> bool:
    """Drop the forms that are wrong at these points of a run, and say whether there were any."""
    before = quick_task_of(problem)
    after = judge.checked(task_of(problem), None, misled)
    if before.quadratics:
        judge.dropped("the condensed form")
    problem._forms.update(checked=after, quick=after)
    return after.program is not before.program or bool(before.quadratics)


def known_convex(problem: Problem) -> np.ndarray:
    """For each objective and each row of the constraints, whether it is ready-made, and convex by construction."""
    limits, constraints = problem._task.limits, rows.read(problem._given["constraints"], problem.n, problem.names)
    distances = {each.name for each in constraints if each.centre is not None}
    own = isinstance(problem.objectives, Convex) and problem.objectives.maximize == problem.maximize
    return np.array([own] * problem.m + [name in distances for name in (limits.names if limits else ())])


def structure_of(problem: Problem) -> Structure | None:
    return problem._structure


def _met(task: Task, constraints: Sequence[rows.Constraint]) -> Task:
    """The task, with a point that keeps its linear constraints; or an error that names those in conflict."""
    if task.limits is None:
        return task
    feasible = dataclasses.replace(task.feasible, boxed=True)
    return task._replace(feasible=feasible, limits=task.limits._replace(start=starting_point(feasible, constraints)))


def data_digest(problem: Problem) -> str:
    """A hash of the arrays that the objectives read."""
    return problem._digest


def _with_state(kind: type[Problem], state: dict[str, Any]) -> Problem:
    problem = object.__new__(kind)
    vars(problem).update(state)
    return problem


def _unpickled(kind: type[Problem], pickled: bytes) -> Problem:
    """Operations cannot be pickled, so they are traced again. The numbers are those that the problem was built with."""
    state = pickle.loads(pickled)
    dtype, (((key, data), (plain_key, plain_data)), feasible, limits) = state["dtype"], state["_task"]
    with precision(dtype), warnings.catch_warnings(action="ignore"):
        function = WholeFunction(state["_given"], state["n"], state["names"], dtype, state["_structure"])
        traced = trace(function, state["n"], dtype, function.arrays)
        program, own = traced.rewritten.program, Form(traced.rewritten.program, jax.device_put(data))
        # A number in a loop's body is part of the plain form. If one has changed since, the other form must stand in.
        same = traced.plain.program.key == plain_key
        plain = Form(traced.plain.program, jax.device_put(plain_data)) if same else own
    if program.key != key:
        raise ValueError(
            "The pickled problem's objectives no longer trace as they did when it was built: something that they "
            "read has changed its shape or its code, or this is another version of JAX. Build the problem again."
        )
    return _with_state(kind, state | {"_task": Task(*own, feasible, dtype, limits, None, plain, traced.widened)})


def _checked_s(s: Any, n: int, structure: Structure | None) -> int:
    if structure is None or not structure.is_complex:
        return checks.whole(s, "s", 1, n)
    return checks.whole(s, "s, which counts a complex entry once,", 1, structure.entries)


def _names(labels: Any, n: int, structure: Structure | None) -> tuple[str, ...] | None:
    """From a label for each variable, or for each entry."""
    if structure and np.iterable(labels) and isinstance(labels, Sized) and len(labels) == structure.entries < n:
        labels = structure.of_parts(_labels(labels, len(labels), "names") or ())
    return _labels(labels, n, "names")


def _labels(labels: Any, count: int, name: str) -> tuple[str, ...] | None:
    if labels is None:
        return None
    if isinstance(labels, str) or not np.iterable(labels):
        raise TypeError(f"{name} must be a sequence of {count} labels; got {labels!r}.")
    result = tuple(map(str, tables.plain(labels)))
    if len(result) != count:
        raise ValueError(f"{name} has {len(result)} labels; give {count}.")
    if len(set(result)) < count:
        repeated = next(label for label in result if result.count(label) > 1)
        raise ValueError(f"{name} has {repeated!r} more than once; make the labels distinct.")
    return result
