"""The host's batched quadratic programs, against SLSQP on each lane."""

import numpy as np
import pytest
from scipy.optimize import minimize

from jaxmoo._sets import Piece, qp


@pytest.mark.parametrize("m", [1, 2, 4])
@pytest.mark.parametrize("kind", ["open", "bounds", "total", "rows"])
def test_each_lane_reaches_its_minimum(m, kind):
    rng, (k, w) = np.random.default_rng(m), (6, 5)
    roots, slopes, offsets = rng.normal(size=(k, w, w)), rng.normal(size=(k, m, w)), -rng.random((k, m))
    z, metric, matrix = np.full((k, w), 0.2), roots @ roots.mT + 0.1 * np.eye(w), rng.normal(size=(k, 2, w))
    piece = Piece() if kind == "open" else Piece(0 * z, 0 * z + 0.5, np.array(1.0) if kind != "bounds" else None)
    limit = np.full((k, 2), 0.05)
    rows = qp.Rows(0 * limit, matrix, -limit, limit, 1e9 + limit) if kind == "rows" else None
    with np.errstate(all="ignore"):
        found = qp.minimax(qp.Program(z, slopes, offsets, metric, 0 * z, piece, rows), np.full((k, m), 1 / m)).z - z
    for i in range(k):
        kept = [{"type": "ineq", "fun": lambda v, i=i: v[-1] - offsets[i] - slopes[i] @ v[:-1]}]
        kept += [{"type": "eq", "fun": lambda v: v[:-1].sum()}] * (piece.total is not None)
        kept += [{"type": "ineq", "fun": lambda v, i=i: 0.05**2 - (matrix[i] @ v[:-1]) ** 2}] * (rows is not None)
        bounds = None if kind == "open" else [(-0.2, 0.3)] * w + [(None, None)]
        best = minimize(
            lambda v, i=i: v[-1] + v[:-1] @ metric[i] @ v[:-1] / 2,
            np.zeros(w + 1),
            method="SLSQP",
            bounds=bounds,
            constraints=kept,
            options={"ftol": 1e-14, "maxiter": 500},
        )
        np.testing.assert_allclose(found[i], best.x[:-1], atol=2e-5)


def test_only_the_indefinite_matrices_of_a_batch_are_mended():
    matrices, bent = qp.definite(np.array([np.diag([2.0, 1]), np.diag([2.0, -3])]), np.zeros((2, 2)), None)
    np.testing.assert_allclose(matrices, [np.diag([2, 1]), np.diag([2, 3])])
    assert bent.tolist() == [False, True]
