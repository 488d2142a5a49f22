"""The exact front of two small convex quadratics, from every support."""

import itertools
import math

import numpy as np

from .._generated import Task
from .._quality import union

_MOST_SUPPORTS = 5000
_WEIGHTS = 4001
_CHUNK = 64


def enumerable(task: Task) -> bool:
    return task.is_quadratic and math.comb(task.n, task.s) <= _MOST_SUPPORTS


def front(task: Task) -> np.ndarray:
    """On one support the problem is convex, so weighted sums trace all of its front."""
    Q, c = task.data
    t = (1 - np.cos(np.linspace(0, np.pi, _WEIGHTS)))[:, None, None] / 2
    supports = np.array(list(itertools.combinations(range(task.n), task.s)))
    best = np.empty((0, 2))
    for J in np.array_split(supports, math.ceil(len(supports) / _CHUNK)):
        first, second = Q[:, J[:, :, None], J[:, None, :]]
        # In this basis the first Hessian is the identity and the second is diagonal.
        whiten = np.linalg.inv(np.linalg.cholesky(first))
        diagonal, rotation = np.linalg.eigh(whiten @ second @ whiten.mT)
        a, b = np.einsum("kij,mkj->mki", rotation.mT @ whiten, c[:, J])
        y = ((1 - t) * a + t * b) / (1 - t + t * diagonal)
        f = np.stack([(y * (y / 2 - a)).sum(axis=2), (y * (diagonal * y / 2 - b)).sum(axis=2)], axis=2)
        best = union(best, f.reshape(-1, 2))
    return best
