"""Where batches run: on the default device, or sharded over several, which may belong to other processes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_ALL, _LANES = PartitionSpec(), PartitionSpec("lanes")
# These cut compile time by about 40%, and leave the kernels as fast.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Those options that this version of the compiler still knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return known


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
        self.count = len(devices) if devices else 1
        self.shared = len({device.process_index for device in devices or ()}) > 1
        self.leader = not self.shared or jax.process_index() == devices[0].process_index
        self._mesh = Mesh(np.array(devices), ("lanes",)) if devices else None
        self._on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
        self.gain = 1 if self._on_cpu else 16
        """How much larger a call is than on a CPU: an accelerator needs wide batches."""

    def _put(self, tree: Any, spec: PartitionSpec) -> Any:
        assert self._mesh is not None
        sharding = NamedSharding(self._mesh, spec)
        if not self.shared:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
        )

    def replicate(self, tree: Any) -> Any:
        """A copy on every device."""
        return jax.device_put(tree) if self._mesh is None else self._put(tree, _ALL)

    def compile(self, batch: Callable[..., Any], arrays: Any, settings: Any, lanes: Any) -> Callable[..., Any]:
        """Compile a function (arrays, settings, lanes) of a batch for these shapes."""
        jitted = jax.jit(batch)
        if self._mesh is not None:
            split = jax.shard_map(
                batch, mesh=self._mesh, in_specs=(_ALL, _ALL, _LANES), out_specs=_LANES, check_vma=False
            )
            jitted = jax.jit(split, out_shardings=NamedSharding(self._mesh, _ALL if self.shared else _LANES))
            settings, lanes = self._put(settings, _ALL), self._put(lanes, _LANES)
        return jitted.lower(arrays, settings, lanes).compile(_cpu_options() if self._on_cpu else None)

    def call(self, compiled: Callable[..., Any], arrays: Any, settings: Any, lanes: Any) -> Any:
        """Start a compiled batch. This and reading its result are a chunk's only transfers."""
        if self._mesh is not None:
            settings, lanes = self._put(settings, _ALL), self._put(lanes, _LANES)
        return compiled(arrays, settings, lanes)

    def any(self, flags: Sequence[bool]) -> list[bool]:
        """Whether each flag is set in any process. All must branch alike, or the next call would hang."""
        if not self.shared:
            return list(flags)
        assert self._mesh is not None
        gather = jax.jit(_identity, out_shardings=NamedSharding(self._mesh, _ALL))
        return [bool(flag.any()) for flag in np.asarray(gather(self._put(np.tile(flags, (self.count, 1)), _LANES))).T]


def _identity(array: Any) -> Any:
    return array
