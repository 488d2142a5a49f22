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
from .kernels import Generic, Private, Signature, batched

_MOST_FOR_A_PROGRAM = 48
_MOST_GENERIC = 96
_SETTINGS_WITHOUT_EFFECT = ("cache", "log", "dump")

_generic: collections.OrderedDict[Any, "Built"] = collections.OrderedDict()
_lock = threading.Lock()
_workers = ThreadPoolExecutor(CORES, "jaxmoo-compiler")


class Built(NamedTuple):
    """A batch whose executable may still be on its way."""

    form: tuple[Any, ...]  # of one lane of its result
    executable: Future


class Compiler:
    """Builds one problem's kernels. `busy` is a scope that tells the user of a wait."""

    def __init__(self, program: Program, dtype: np.dtype, placement: Placement, busy: Callable[[], Any]) -> None:
        self._program, self._dtype, self._placement, self._busy = program, dtype, placement, busy

    def request(self, signature: Signature, trust_disk: bool = True) -> Built:
        """Start to build a batch, unless that has been done."""
        generic = isinstance(signature.kernel, Generic)
        memory, most = (_generic, _MOST_GENERIC) if generic else (self._program.kernels, _MOST_FOR_A_PROGRAM)
        key = signature, self._placement.key
        with _lock:
            if trust_disk and (built := memory.get(key)) is not None:
                memory.move_to_end(key)
                return built
        nameable = generic or (self._program.shareable and not isinstance(signature.kernel, Private))
        home = disk.folder() if self._placement.devices is None and nameable else None
        name = self._name(signature) if home else ""
        built = self._loaded(signature, home, name) if home and trust_disk else None
        built = built or self._traced(signature, home, name)
        with _lock:
            memory[key] = built
            while len(memory) > most:
                memory.popitem(last=False)
        return built

    def executable(self, signature: Signature, built: Built, check: Callable[[], None]) -> Any:
        """Wait for a batch, and `check` the clock meanwhile. One that could not be loaded is compiled afresh."""
        if built.executable.done() and built.executable.exception() is None:
            return built.executable.result()
        with self._busy():
            wait_for([built.executable], check)
            if built.executable.exception() is not None:
                built = self.request(signature, trust_disk=False)
            return built.executable.result()

    def _name(self, signature: Signature) -> str:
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
            self._dtype,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _loaded(self, signature: Signature, home: Path, name: str) -> Built | None:
        if (contents := disk.read(home, name)) is None:
            return None
        form, code = pickle.loads(contents)
        takes = sum(len(leaves) for _, leaves in (signature.problem, signature.settings, *signature.lanes))
        trees = jax.tree.structure(((0,) * takes, {})), jax.tree.structure((0,) * len(form[1]))
        device, dtype = self._placement.default, self._dtype

        def load() -> Any:
            from jax.experimental.serialize_executable import deserialize_and_load

            with precision(dtype):
                return deserialize_and_load(code, *trees, backend=device.client, execution_devices=[device])

        return Built(form, _workers.submit(load))

    def _traced(self, signature: Signature, home: Path | None, name: str) -> Built:
        forms, placement, dtype = list[Any](), self._placement, self._dtype
        shared = [*signature.problem[1], *signature.settings[1]]
        lanes = [((signature.size, *shape), kind) for _, leaves in signature.lanes for shape, kind in leaves]
        with self._busy(), precision(dtype):
            lowered = placement.lower(batched(signature, self._program, forms), shared, lanes)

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
                        disk.write(home, name, pickle.dumps((forms[0], code)))
            return executable

        return Built(forms[0], _workers.submit(build))


@functools.cache
def _machine() -> tuple[Any, ...]:
    import jaxlib

    features = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        features = next((line for line in file if line.startswith(("flags", "Features"))), "")
    versions = release_tag(), jax.__version__, jaxlib.__version__, np.__version__, sys.version
    # Where the processor's features cannot be read, an entry serves only the machine that wrote it.
    return versions, platform.machine(), features or platform.node(), CORES, os.environ.get("XLA_FLAGS")
