"""Compiled batches: from memory, from disk, or traced now and compiled in the background."""

import collections
import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._common import release_tag
from .._program import Program, precision
from . import disk
from .chunks import wait_for
from .devices import CORES, Placement
from .kernels import Generic, Signature, batched
from .packing import Layout

_MOST_FOR_A_PROGRAM = 48
_MOST_GENERIC = 96
_SETTINGS_WITHOUT_EFFECT = ("cache", "log", "dump")

_generic: collections.OrderedDict[Any, "Built"] = collections.OrderedDict()
_lock = threading.Lock()
_workers = ThreadPoolExecutor(CORES, "jaxmoo-compiler")


class Built(NamedTuple):
    """A batch whose executable may still be on its way."""

    layout: Layout  # of its result
    executable: Future


class Operands(NamedTuple):
    """The arrays that every call of a kernel starts with."""

    leaves: list[Any]
    structure: Any
    shapes: tuple[Any, ...]

    @classmethod
    def of(cls, tree: Any) -> "Operands":
        leaves, structure = jax.tree.flatten(tree)
        return cls(leaves, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


class Compiler:
    """Builds one problem's kernels. `busy` is a scope that tells the user of a wait."""

    def __init__(self, program: Program, dtype: np.dtype, placement: Placement, busy: Callable[[], Any]) -> None:
        self._program, self._dtype, self._placement, self._busy = program, dtype, placement, busy

    def request(self, signature: Signature, operands: Operands, trust_disk: bool = True) -> Built:
        """Start to build a batch, unless that has been done."""
        generic = isinstance(signature.kernel, Generic)
        memory, most = (_generic, _MOST_GENERIC) if generic else (self._program.kernels, _MOST_FOR_A_PROGRAM)
        key = signature, operands.structure, operands.shapes, self._dtype, self._placement.key
        with _lock:
            if trust_disk and (built := memory.get(key)) is not None:
                memory.move_to_end(key)
                return built
        home = disk.folder() if self._placement.devices is None and (generic or self._program.shareable) else None
        name = self._name(signature, operands) if home else ""
        built = self._loaded(signature, operands, home, name) if home and trust_disk else None
        built = built or self._traced(signature, operands, home, name)
        with _lock:
            memory[key] = built
            while len(memory) > most:
                memory.popitem(last=False)
        return built

    def executable(self, signature: Signature, operands: Operands, built: Built, check: Callable[[], None]) -> Any:
        """Wait for a batch, and `check` the clock meanwhile. One that could not be loaded is compiled afresh."""
        with contextlib.nullcontext() if built.executable.done() else self._busy():
            wait_for([built.executable], check)
            if built.executable.exception() is not None:
                built = self.request(signature, operands, trust_disk=False)
            return built.executable.result()

    def _name(self, signature: Signature, operands: Operands) -> str:
        """A hash of everything that the machine code depends on."""
        function, program = signature.function, self._program
        settings = [
            pair for pair in jax.config.values.items() if not any(w in pair[0] for w in _SETTINGS_WITHOUT_EFFECT)
        ]
        parts = (
            _machine(),
            [(name, value) for name, value in sorted(settings) if isinstance(value, bool | int | float | str)],
            self._placement.description(),
            None if isinstance(signature.kernel, Generic) else (program.key, program.gradient, program.hessian),
            signature._replace(kernel=f"{function.__module__}.{function.__qualname__}"),  # type: ignore[arg-type]
            operands.structure,
            operands.shapes,
            self._dtype,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _loaded(self, signature: Signature, operands: Operands, home: Path, name: str) -> Built | None:
        if (contents := disk.read(home, name)) is None:
            return None
        layout, code = pickle.loads(contents)
        takes, gives = len(operands.leaves) + (3 if signature.answer else 2), 2 if signature.cycles else 1
        trees = jax.tree.structure(((0,) * takes, {})), jax.tree.structure((0,) * gives)
        device, dtype = self._placement.default, self._dtype

        def load() -> Any:
            from jax.experimental.serialize_executable import deserialize_and_load

            with precision(dtype):
                return deserialize_and_load(code, *trees, backend=device.client, execution_devices=[device])

        return Built(layout, _workers.submit(load))

    def _traced(self, signature: Signature, operands: Operands, home: Path | None, name: str) -> Built:
        layouts, placement, dtype = list[Layout](), self._placement, self._dtype
        batch = batched(signature, self._program, operands.structure, dtype, layouts)
        rows = [(signature.size, layout.size) for layout in (signature.lanes, signature.answer) if layout]
        with self._busy():
            lowered = placement.lower(batch, operands.leaves, (signature.settings.size,), rows, dtype)

        def build() -> Any:
            with precision(dtype):
                executable = placement.compile(lowered, signature.brief, signature.small)
            # Compiling sets up what a call out of XLA needs, such as LAPACK's addresses, and loading would not.
            if home and "custom_call" not in lowered.as_text():  # this must come before the executable's first run
                with contextlib.suppress(Exception):  # not every backend can serialise
                    from jax.experimental.serialize_executable import serialize

                    code = serialize(executable)[0]
                    # One that came from JAX's own cache serialises without its machine code.
                    if not jax.config.values.get("jax_compilation_cache_dir") or b"\x7fELF" in code:
                        disk.write(home, name, pickle.dumps((layouts[0], code)))
            return executable

        return Built(layouts[0], _workers.submit(build))


@functools.cache
def _machine() -> tuple[Any, ...]:
    import jaxlib

    features = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    versions = release_tag(), jax.__version__, jaxlib.__version__, np.__version__, sys.version
    # Where the processor's features cannot be read, an entry serves only the machine that wrote it.
    return versions, platform.machine(), features or platform.node(), CORES, os.environ.get("XLA_FLAGS")
