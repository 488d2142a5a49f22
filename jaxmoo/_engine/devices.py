"""Where batches run: on the default device, or sharded over several, which may belong to other processes."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)
"""Threads for compiling and for chunks. Past 8, they would only queue for Python's lock."""

_ALL, _LANES = PartitionSpec(), PartitionSpec("lanes")
_LEVEL = "xla_backend_optimization_level"
# These cut compile time by about 40%, and leave the kernels as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, _LEVEL: 1}
# The library takes about 100 µs to start a product or a sum, which plain loops over small arrays finish sooner.
_NO_LIBRARY = {"xla_disable_hlo_passes": "dot-library-rewriter,library-rewriter"}
_unknown_options: set[str] = set()


class Placement:
    """Every device gets a chunk of the same size, so that results do not depend on how many there are."""

    def __init__(self, devices: Any) -> None:
        if isinstance(devices, jax.Device):
            devices = [devices]
        if devices is not None:
            devices = tuple(devices) if np.iterable(devices) else ()
            if not devices or not all(isinstance(device, jax.Device) for device in devices):
                raise TypeError("devices must be one or more JAX devices, such as jax.devices().")
            if len(set(devices)) < len(devices):
                raise ValueError("devices lists a device twice; give each once.")
        self.devices: tuple[Any, ...] | None = devices
        self.default: Any = devices[0] if devices else jax.device_put(np.zeros((), np.int32)).device
        self.key = devices or self.default
        self.count = len(devices) if devices else 1
        self.shared = len({device.process_index for device in devices or ()}) > 1
        self.leader = not self.shared or jax.process_index() == devices[0].process_index
        self._mesh = Mesh(np.array(devices), ("lanes",)) if devices else None
        self._on_cpu = self.default.platform == "cpu"
        self.gain = 1 if self._on_cpu else 16
        """How much larger a call is than on a CPU: an accelerator needs wide batches."""
        self.threads = CORES if self._on_cpu and not devices else 1
        """Chunks that may run at once. A CPU runs each on one core, since its operations are too small to split."""

    def description(self) -> tuple[Any, ...]:
        """The default device, as far as compiled code depends on it."""
        device = self.default
        return device.platform, device.id, device.device_kind, device.client.platform_version

    def _sharding(self, spec: PartitionSpec) -> Any:
        return None if self._mesh is None else NamedSharding(self._mesh, spec)

    def _put(self, tree: Any, spec: PartitionSpec) -> Any:
        sharding = self._sharding(spec)
        with jax.enable_x64(True), jax.transfer_guard("allow"):  # its types are settled
            if not self.shared:
                return jax.device_put(tree, sharding or self.default)
            return jax.tree.map(
                lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
            )

    def replicate(self, tree: Any) -> Any:
        """A copy on every device."""
        return self._put(tree, _ALL)

    def send_settings(self, settings: list[np.ndarray]) -> list[Any]:
        """As a call takes them. On one CPU it takes NumPy arrays faster by itself."""
        return settings if self._on_cpu and self._mesh is None else self._put(settings, _ALL)

    def send(self, lanes: list[np.ndarray]) -> list[Any]:
        """Likewise, for a chunk."""
        return lanes if self._on_cpu and self._mesh is None else self._put(lanes, _LANES)

    def fetch(self, lanes: Sequence[Any]) -> list[np.ndarray]:
        """Wait for a chunk's result. This is the only transfer to the host."""
        return list(map(np.asarray, _gather(self._sharding(_ALL))(lanes) if self.shared else lanes))

    def lower(self, batch: Callable[..., Any], shared: list[Any], lanes: list[Any]) -> Any:
        """Trace a function of arrays, given the shapes and types of those that all lanes share, and of the others."""
        specs = (*[_ALL] * len(shared), *[_LANES] * len(lanes))
        inputs = [jax.ShapeDtypeStruct(*kind, sharding=self._sharding(p)) for kind, p in zip(shared + lanes, specs)]
        if self._mesh is not None:
            batch = jax.shard_map(batch, mesh=self._mesh, in_specs=specs, out_specs=_LANES, check_vma=False)
        return jax.jit(batch).lower(*inputs)

    def compile(self, lowered: Any, brief: bool, small: bool) -> Any:
        """Machine code. Unoptimised, it takes a third of the time to make and several times as long to run."""
        options = _CPU_OPTIONS | ({_LEVEL: 0} if brief else {}) | (_NO_LIBRARY if small else {}) if self._on_cpu else {}
        while True:
            options = {name: value for name, value in options.items() if name not in _unknown_options}
            try:
                return lowered.compile(options or None)
            except jax.errors.JaxRuntimeError as error:
                if not (refused := {name for name in options if name in str(error)}):
                    raise
                _unknown_options.update(refused)  # by this version of the compiler

    def exchanged(self, values: np.ndarray) -> np.ndarray:
        """(devices, k) each process's 32-bit values (k,), the leader's first. All must call this together."""
        return self.fetch(self.send([np.tile(values, (self.count, 1))]))[0]

    def alone(self) -> "Placement":
        """This process's share of the devices."""
        own = Placement([device for device in self.devices or () if device.process_index == jax.process_index()])
        own.leader = self.leader
        return own


@functools.lru_cache(maxsize=8)
def _gather(sharding: Any) -> Callable[[Any], Any]:
    return jax.jit(lambda array: array, out_shardings=sharding)
