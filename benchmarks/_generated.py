"""Generated problems in plain NumPy, so that a solver's process imports only that solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

_FACTORS, _DAYS = 8, 500


def _quadratic(xp: Any, x: Any, data: Any) -> Any:
    Q, c = data
    return (Q @ x) @ x / 2 - c @ x


def _logistic(xp: Any, w: Any, data: Any) -> Any:
    features, signs = data
    return xp.stack([xp.mean(xp.logaddexp(0, -signs * (features @ w))), w @ w / 2])


def _regression(xp: Any, w: Any, data: Any) -> Any:
    features, targets = data
    return xp.stack([xp.mean((features @ w - targets) ** 2) / 2, w @ w / 2])


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Two objectives, `function(xp, x, data)`, where `xp` is NumPy or `jax.numpy`."""

    name: str
    function: Callable[[Any, Any, Any], Any]
    data: tuple[np.ndarray, np.ndarray]
    s: int
    reach: float  # A bound on the variables, for solvers that need a box.

    @property
    def n(self) -> int:
        return self.data[0].shape[-1]

    @property
    def is_quadratic(self) -> bool:
        return self.function is _quadratic

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The objectives (k, 2) in double precision, for points that must be feasible."""
        if len(x) and np.count_nonzero(x, axis=1).max() > self.s:
            raise ValueError(f"A point of {self.name} has more than {self.s} nonzeros.")
        return np.array([self.function(np, point, self.data) for point in np.float64(x)]).reshape(-1, 2)


def quadratic(n: int, kappa: int, s: int) -> Task:
    random = np.random.default_rng([n, kappa, s])
    basis = np.linalg.qr(random.standard_normal((2, n, n))).Q
    Q = (basis * np.geomspace(1, kappa, n)) @ basis.mT
    data = (Q + Q.mT) / 2, random.uniform(-1, 1, (2, n))
    return Task(f"qp-n{n}-k{kappa}-s{s}", _quadratic, data, s, 1.0)


def samples(rows: int, n: int, s: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Features whose neighbours have correlation 0.7, and a signal from 2s of them."""
    features = random.standard_normal((rows, n))
    for i in range(1, n):
        features[:, i] = 0.7 * features[:, i - 1] + np.sqrt(1 - 0.7**2) * features[:, i]
    return features, features[:, random.choice(n, 2 * s, replace=False)] @ random.uniform(-1, 1, 2 * s)


def logistic(rows: int, n: int, s: int) -> Task:
    random = np.random.default_rng([rows, n, s])
    features, signal = samples(rows, n, s, random)
    signs = np.where(signal + random.logistic(size=rows) > 0, 1.0, -1.0)
    return Task(f"logistic-n{n}-s{s}", _logistic, (features, signs), s, 2.0)


def regression(rows: int, n: int, s: int) -> Task:
    random = np.random.default_rng([rows, n, s])
    features, signal = samples(rows, n, s, random)
    return Task(f"regression-n{n}-s{s}", _regression, (features, signal + random.standard_normal(rows)), s, 2.0)


def market(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Daily means, the covariance of a factor model, and heavy-tailed returns drawn from it."""
    random = np.random.default_rng(0)
    loadings = random.normal(0, 0.004, (n, _FACTORS))
    loadings[:, 0] += 0.009
    own = random.uniform(0.008, 0.025, n)
    mean = 0.04 * loadings[:, 0] + random.normal(0, 3e-4, n)
    shocks = random.standard_t(4, (_DAYS, _FACTORS + n)) / np.sqrt(2)
    returns = mean + shocks[:, :_FACTORS] @ loadings.T + shocks[:, _FACTORS:] * own
    return mean, loadings @ loadings.T + np.diag(own**2), returns
