"""The objectives, and then the constraints' values, on a batch of supports: from kernels, or from known quadratics."""

from typing import Any

import numpy as np

from .._engine import Call, Engine, Expansion, Quadratics, lengthened, local_expansion, local_values, within
from .._sets import times

_CALL_WORK = 1e7  # of all lanes in a call, at which a call's fixed cost is small
_MOST_CANCELLED = 1e5  # a quadratic whose terms are this many times its value has lost too many digits
_ALL = slice(None)


class Compiled:
    """Each lane has its own blur of the kinks. Values at `batch` points cost about as much as at one."""

    terms = np.zeros((1, 1))  # that cancel in each value; a kernel does not tell

    def __init__(self, engine: Engine, index: np.ndarray, blur: np.ndarray) -> None:
        self._engine, self._blur, width = engine, blur, engine.padded_width
        joint = engine.program.joint or engine.program
        self._index, work = lengthened(index, width, engine.n), (joint.smooth or joint).cost(width)[0]
        self.batch = engine.chunk(within(_CALL_WORK, 4 * work, 8, 128), 4 * work, engine.local_floats(width, 0))
        work *= 2 * width + 4
        self._size = engine.chunk(within(_CALL_WORK, work, 8, 64), 8 * work, engine.local_floats(width, 2 * width))

    def _values_call(self, z: np.ndarray, which: Any) -> tuple[Call, Any]:
        return Call(local_values, (), self.batch), (
            self._engine.padded_points(self._index[which], z),
            self._blur[which],
        )

    def _expansion_call(self, z: np.ndarray, weights: np.ndarray) -> tuple[Call, Any]:
        return Call(local_expansion, (), self._size), (self._engine.padded_points(self._index, z), weights, self._blur)

    def prepare(self, z: np.ndarray, weights: np.ndarray) -> None:
        self._engine.prepare(*self._expansion_call(z, weights))
        self._engine.prepare(*self._values_call(z, _ALL))

    def values(self, z: np.ndarray, which: Any = _ALL) -> np.ndarray:
        """(k, outputs) at points on the supports `which`."""
        return self._engine.call(*self._values_call(z, which)).astype(float, copy=False)

    def expansion(self, z: np.ndarray, weights: np.ndarray) -> Expansion:
        """The values, their Jacobians, and the Hessians of their weighted sums."""
        f, jacobian, hessian = self._engine.call(*self._expansion_call(z, weights))
        parts = f, jacobian[..., : z.shape[1]], hessian[:, : z.shape[1], : z.shape[1]]
        return Expansion(*(part.astype(float, copy=False) for part in parts))


class Known:
    """The same from quadratics, with no call to a device."""

    batch = 64

    def __init__(self, quadratics: Quadratics, index: np.ndarray) -> None:
        self._constant, slope, self._curved, hessians = quadratics
        pairs = index[:, :, None] * np.intp(slope.shape[1]) + index[:, None]
        self._slope = slope.take(index, axis=1).swapaxes(0, 1)
        self._hessians = hessians.reshape(len(hessians), slope.shape[1] ** 2).take(pairs, axis=1)  # (c, k, w, w)

    def _pulls(self, z: np.ndarray, which: Any) -> np.ndarray:
        return np.einsum("ckij,kj->kci", self._hessians[:, which], z)

    def _values(self, z: np.ndarray, which: Any, pulls: np.ndarray) -> np.ndarray:
        f = self._constant + times(self._slope[which], z)
        f[:, self._curved] += times(pulls, z) / 2
        return f

    def values(self, z: np.ndarray, which: Any = _ALL) -> np.ndarray:
        return self._values(z, which, self._pulls(z, which))

    def expansion(self, z: np.ndarray, weights: np.ndarray) -> Expansion:
        pulls, jacobian = self._pulls(z, _ALL), self._slope.copy()
        jacobian[:, self._curved] += pulls
        hessian = np.einsum("kc,ckij->kij", weights[:, self._curved], self._hessians)
        return Expansion(self._values(z, _ALL, pulls), jacobian, hessian)

    def keeps_digits(self, z: np.ndarray, f: np.ndarray) -> bool:
        """Whether the values at z are accurate. This also notes the size of their `terms`."""
        self.terms = np.abs(self._constant) + np.zeros_like(f)
        self.terms[:, self._curved] += np.abs(np.einsum("ckii,ki->kc", self._hessians, z * z))
        return not (self.terms[:, self._curved] > _MOST_CANCELLED * (1 + np.abs(f[:, self._curved]))).any()


Outputs = Compiled | Known


def expanded(
    engine: Engine, index: np.ndarray, z: np.ndarray, weights: np.ndarray, blur: np.ndarray
) -> tuple[Outputs, Expansion]:
    """The quickest source that is accurate at these points (k, w), and its expansion there."""
    if engine.quadratics:
        expansion = (known := Known(engine.quadratics, index)).expansion(z, weights)
        if known.keeps_digits(z, expansion.f):
            return known, expansion
    return (compiled := Compiled(engine, index, blur)), compiled.expansion(z, weights)


def exact(engine: Engine, index: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(k, outputs) with no blur."""
    if not len(z):
        return np.zeros((0, engine.m + engine.rows), engine.dtype)
    if engine.quadratics and (known := Known(engine.quadratics, index)).keeps_digits(z, f := known.values(z)):
        return f
    return engine.local_slopes(index, z).f


def objectives(engine: Engine, index: np.ndarray, z: np.ndarray) -> np.ndarray:
    """F (k, m) at sparse points."""
    return exact(engine, index, z)[:, : engine.m]


def admitted(engine: Engine, index: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The same, with NaN for the points that break one of the user's constraints."""
    f = exact(engine, index, z)
    broken = engine.rows and engine.broken(engine.dense(index, z), f).any(axis=1, keepdims=True)
    return np.where(broken, np.nan, f[:, : engine.m])
