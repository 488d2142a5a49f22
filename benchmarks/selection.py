"""Held-out error, the features recovered and time, beside abess and the lasso, each cross-validated."""

import argparse
import sys
import time
from typing import Any

import numpy as np

from . import _generated
from ._output import count, table
from ._process import fresh

_ROWS, _TEST_ROWS, _FEATURES, _TRUE, _MOST = 100, 5000, 40, 5, 10
_PENALTIES = np.append(np.geomspace(10, 1e-4, 16), 0)  # the estimators' own
_SIGNAL_TO_NOISE = {"low": 6.0, "high": 0.7}  # ratios of variances


def _model(name: str) -> Any:
    if name == "jaxmoo":
        from jaxmoo.estimators import SparseRegressor

        return SparseRegressor(_MOST)
    if name == "abess":
        from abess import LinearRegression

        return LinearRegression(support_size=range(1, _MOST + 1), cv=5, alpha=_PENALTIES)
    from sklearn.linear_model import LassoCV

    return LassoCV(cv=5)


def measure(name: str, noise: str, draws: int) -> dict[str, Any]:
    """Means over the draws. The error is in units of the noise's variance, so 1 is the least possible."""
    results = []
    for draw in range(draws):
        random = np.random.default_rng(draw)
        X = _generated.samples(_ROWS + _TEST_ROWS, _FEATURES, 1, random)[0]
        true = random.choice(_FEATURES, _TRUE, replace=False)
        signal = X[:, true] @ (random.choice([-1, 1], _TRUE) * random.uniform(0.5, 1.5, _TRUE))
        variance = signal.var() / _SIGNAL_TO_NOISE[noise]
        y, model = signal + np.sqrt(variance) * random.standard_normal(len(X)), _model(name)
        began = time.perf_counter()
        chosen = model.fit(X[:_ROWS], y[:_ROWS]).coef_ != 0
        took, error = time.perf_counter() - began, np.mean((model.predict(X[_ROWS:]) - y[_ROWS:]) ** 2) / variance
        results.append([error, chosen[true].sum(), chosen.sum() - chosen[true].sum(), took])
    error, found, false, _ = np.mean(results, axis=0).round(3).tolist()
    times = {"first fit s": round(results[0][3], 3), "median s": round(float(np.median(results, axis=0)[3]), 3)}
    return {"noise": noise, "model": name, "error": error, f"true of {_TRUE}": found, "false": false} | times


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.selection", description=__doc__)
    parser.add_argument("--draws", type=count, default=20, help="data sets at each noise (%(default)s)")
    draws, names = parser.parse_args().draws, ("jaxmoo", "abess", "LassoCV")
    print(table([fresh(measure, name, noise, draws) for noise in _SIGNAL_TO_NOISE for name in names]))
    return 0


if __name__ == "__main__":
    sys.exit(main())
