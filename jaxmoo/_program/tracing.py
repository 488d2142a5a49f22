"""Tracing a user's function into a `Program` and its data, with a bounded cache of programs.

The cache is keyed on what was traced, never on the Python function: a function that reads a rebound global
gives new data, and a fresh closure over new numbers reuses the kernels that are already compiled.
"""

import collections
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common import log
from .broadcasts import crossed_size
from .equations import within
from .fingerprint import digest
from .flatten import EscapedError, Flattener
from .kinks import smoothed
from .moduli import with_squared_moduli
from .operations import NOT_DIFFERENTIABLE, Type, everywhere, needed
from .plain import plain_program
from .program import Program
from .rules import with_rules
from .scope import Occasion, precision
from .sparse_products import with_sparse_products

MAX_PROGRAMS = 16
# A program of these alone needs no trial of its derivatives, which would take as long as tracing a kernel.
_ALWAYS_DIFFERENTIABLE = frozenset(
    """add add_any sub mul div neg abs max min square sqrt rsqrt pow integer_pow exp expm1 log log1p logaddexp logistic
    sin cos sinh cosh tanh erf dot_general reduce_sum reduce_max reduce_min slice squeeze reshape transpose rev stack
    concatenate broadcast_in_dim convert_element_type select_n lt le gt ge eq ne and or not sort top_k
    sparse_product complex real imag conj fft squared_modulus""".split()  # noqa: SIM905
)
_programs: collections.OrderedDict[str, Program] = collections.OrderedDict()
_lock = threading.Lock()


class Form(NamedTuple):
    """A program, and the arrays that it runs on."""

    program: Program
    data: tuple[Array, ...]


class Traced(NamedTuple):
    """A function in two forms, of which nothing has checked the first yet."""

    rewritten: Form
    plain: Form
    widened: bool  # whether plain JAX runs it in 32 bits, and the rewritten form in 64
    captured: list[Any]  # the arrays that the function read from outside its arguments
    crossed: int | None  # the k of a column (k, 1) that was broadcast against a vector (k,)


def trace(function: Callable[..., Any], n: int, dtype: np.dtype, arrays: Sequence[Any]) -> Traced:
    """Trace `function(x, *arrays)`, which returns the objectives and, if there are constraints, then both."""
    try:
        return _traced(function, n, dtype, arrays, widen=False)
    except (TypeError, ValueError, FutureWarning) as error:
        if dtype != np.float64:
            raise
        # A function written for 32-bit JAX may pair x with a float32 array where JAX does not promote, as in a carry.
        try:
            return _traced(function, n, dtype, arrays, widen=True)
        except (TypeError, ValueError):
            raise error from error.__cause__


def _program(flat: Flattener, outputs: Sequence[int], n: int) -> Program:
    """The objectives' program, which holds the joint one, and each its smooth version. All read the same data."""
    exact = with_sparse_products(with_squared_moduli(needed(flat.ops, outputs), outputs, flat), flat)
    soft, kinks = smoothed(exact, outputs, flat)
    widths, versions = [kink.width for kink in kinks], {}
    for output in outputs:
        versions[output, False] = with_rules(needed(exact, [output]), flat, n)
        if not set(widths).isdisjoint(slot for op in needed(soft, [output]) for slot in op.inputs):
            versions[output, True] = with_rules(needed(soft, [output]), flat, n)
    ops = [op for own, _ in versions.values() for op in own]
    read = [*(slot for op in ops for slot in op.inputs), *outputs]
    slots = list(dict.fromkeys(slot for slot in read if slot in flat.fixed and slot not in widths))
    key = digest(ops, slots + widths, outputs, flat.types[0], [flat.types[slot] for slot in slots])
    programs = {
        (output, blurred): Program(
            n,
            flat.types[output].shape[0],
            own,
            slots + widths if blurred else slots,
            windows,
            output,
            key,
            flat.shareable,
        )
        for (output, blurred), (own, windows) in versions.items()
    }
    for output in outputs:
        programs[output, False].smooth = programs.get((output, True))
    program = programs[outputs[0], False]
    program.kinks, program.joint = kinks, programs[outputs[-1], False] if len(outputs) > 1 else None
    return program


def _traced(function: Callable[..., Any], n: int, dtype: np.dtype, arrays: Sequence[Any], widen: bool) -> Traced:
    wide = dtype == np.float64 and not widen
    x = jax.ShapeDtypeStruct((n,), np.float64 if wide else np.float32)

    def on_traced_arrays() -> Any:
        return jax.make_jaxpr(lambda *inputs: function(*inputs))(x, *arrays), arrays

    def on_known_arrays() -> Any:
        """All that does not depend on x is evaluated, so that a custom rule finds values in its closure."""

        def eagerly(x: Array) -> Any:
            with jax.ensure_compile_time_eval():
                return function(x, *map(jnp.asarray, arrays))

        return jax.make_jaxpr(eagerly)(x), ()

    for attempt in on_traced_arrays, on_known_arrays:
        occasion = Occasion(wide)
        flat = Flattener(occasion, widen)
        with occasion.tracing(), warnings.catch_warnings():
            if wide:  # writing x into a float32 array would round it
                warnings.filterwarnings("error", "scatter inputs have incompatible types", FutureWarning)
            closed, inputs = attempt()
            crossed = crossed_size(closed.jaxpr, attempt)
        with precision(dtype):
            try:
                program = _program(flat, flat.walk(closed, [flat.slot(Type((n,), dtype)), *map(flat.hold, inputs)]), n)
            except EscapedError:
                continue
            except Exception:
                log.info("The function could not be flattened, so it is called whole.", exc_info=True)
                program = None
            try:
                plain = plain_program(
                    closed, inputs, dtype, occasion, (program.joint or program).cost() if program else None
                )
            except jax.errors.UnexpectedTracerError:
                continue
            except NOT_DIFFERENTIABLE as error:
                raise _not_differentiable(error) from error
            return Traced(*_forms(program, flat, *plain, dtype), widen, flat.captured, crossed)
    raise TypeError(
        "A custom derivative rule in the objectives closes over a traced value, such as x or a loop's variable. "
        "Pass that value to the function as an argument."
    )


def _forms(
    program: Program | None, flat: Flattener, whole: Program, values: Sequence[Any], dtype: np.dtype
) -> tuple[Form, Form]:
    """The rewritten form and the plain one. An array that both read is held once."""
    sent: dict[int, Array] = {}

    def form(program: Program, values: Sequence[Any]) -> Form:
        for value in values:
            sent[id(value)] = sent[id(value)] if id(value) in sent else jax.device_put(on_host(value))
        data = tuple(sent[id(value)] for value in values)
        return Form(_shared(program, data, jax.ShapeDtypeStruct((program.n,), dtype)), data)

    plain = form(whole, values)
    if program is None:
        return plain, plain
    for version in _versions(program):
        version.habits = whole.habits
    try:
        return form(program, [flat.fixed[slot] for slot in program.data_slots]), plain
    except TypeError:
        whole = plain.program.joint or plain.program
        _gradient_mode(whole, plain.data, jax.ShapeDtypeStruct((whole.n,), dtype))
        log.info("The flattened function has no derivative, so it is called whole.", exc_info=True)
        return plain, plain


def _versions(program: Program) -> list[Program]:
    return [each for exact in (program, program.joint) if exact for each in (exact, exact.smooth) if each]


def on_host(value: Any) -> Any:
    """A copy that is tied to no device. On a CPU, JAX may share a NumPy array's memory, which the user may edit."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        words = jnp.asarray(np.array(jax.random.key_data(value)))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(value))
    return np.array(value, order="C")


def _shared(program: Program, data: Sequence[Array], x: jax.ShapeDtypeStruct) -> Program:
    """An earlier program that is provably the same, or else this one, with its ways to differentiate settled."""
    with _lock:
        if program.shareable and program.key in _programs:
            _programs.move_to_end(program.key)
            return _programs[program.key]
    whole = program.joint or program
    if not _plainly_differentiable(whole):
        whole.gradient = _gradient_mode(whole, data, x)
        once = any(op.params.get("once") for op in everywhere(whole.ops))
        whole.hessian = "differences" if once else _hessian_mode(whole, data, x)
    for version in _versions(program):
        version.gradient, version.hessian = whole.gradient, whole.hessian
    if not program.shareable:
        return program
    with _lock:
        program = _programs.setdefault(program.key, program)
        while len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return program


def _plainly_differentiable(program: Program) -> bool:
    """A bare call has only JAX's own rules, so nothing but a loop or a callback could stop it."""
    names = {op.name for op in program.ops}
    return program.shareable and not program.habits.may_stall and names <= _ALWAYS_DIFFERENTIABLE | {"call", "head"}


def _not_differentiable(error: Exception) -> TypeError:
    return TypeError(
        f"JAX cannot differentiate the objectives: {error} "
        "Write them with jax.numpy, or give the step a rule with jax.custom_vjp."
    )


def _failure(trial: Callable[..., Any], data: Sequence[Array], x: jax.ShapeDtypeStruct) -> Exception | None:
    try:
        # Forward mode through custom_vjp traces, and leaves a primitive that fails only when it is run.
        if any(eqn.primitive.name == "custom_lin" for eqn in within(jax.make_jaxpr(trial)(data, x).eqns)):
            return TypeError("Forward mode cannot pass a custom_vjp.")
    except Exception as error:  # JAX reports a missing rule in many ways, AttributeError among them
        return error
    return None


def _gradient_mode(program: Program, data: Sequence[Array], x: jax.ShapeDtypeStruct) -> str:
    """Reverse mode cannot pass a `while_loop`, and forward mode can."""
    error = _failure(jax.jacrev(program.dense, 1), data, x)
    if error is None:
        return "reverse"
    if _failure(jax.jacfwd(program.dense, 1), data, x) is None:
        return "forward"
    raise _not_differentiable(error) from error


def _hessian_mode(program: Program, data: Sequence[Array], x: jax.ShapeDtypeStruct) -> str:
    """The first way to differentiate the gradient that the program's custom rules allow."""
    derive: Callable[..., Any] = jax.grad if program.gradient == "reverse" else jax.jacfwd

    def gradient(data: Sequence[Array]) -> Callable[[Array], Array]:
        return derive(lambda x: program.dense(data, x).sum())

    trials: dict[str, Callable[..., Any]] = {
        "forward": lambda data, x: jax.jvp(gradient(data), (x,), (x,)),
        "reverse": lambda data, x: jax.vjp(gradient(data), x)[1](x),
    }
    return next((mode for mode, trial in trials.items() if _failure(trial, data, x) is None), "differences")
