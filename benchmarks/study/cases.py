"""The study's problems, with the parameters that the paper uses on each."""

import dataclasses
import hashlib
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxmoo

from . import tables

FAMILIES = ("quadratic", "logistic")
KAPPAS = (1, 10, 100)
_SHAPES = {50: (30, 15, 5), 25: (20, 10, 5), 10: (8, 5, 2)}
_QUICK_SHAPES = {6: (2,)}
_SINGLE_POINT_SHAPES = ((25, 10), (10, 5), (6, 2))
_LOGISTIC_SIZES = (2, 5, 8, 12, 20)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """One problem, in a form that can be sent to another process."""

    name: str
    family: str
    n: int
    s: int
    data: tuple[np.ndarray, np.ndarray]
    kappa: int | None = None

    def problem(self) -> jaxmoo.Problem:
        if self.family == "quadratic":
            return jaxmoo.problems.quadratic(*self.data, self.s)
        return jaxmoo.problems.logistic(*self.data, self.s, standardize=False)

    @property
    def shape(self) -> tuple[Any, ...]:
        """Cases of one shape share their compiled kernels."""
        return self.family, self.data[0].shape, self.s

    @property
    def digest(self) -> str:
        # Single precision, so that another machine's rounding does not count as other data.
        return hashlib.sha256(b"".join(np.float32(a.round(6) + 0).tobytes() for a in self.data)).hexdigest()[:16]

    @property
    def in_single_point_trial(self) -> bool:
        return self.family == "quadratic" and (self.n, self.s) in _SINGLE_POINT_SHAPES

    @property
    def L(self) -> float:
        if self.kappa is not None:
            return 1.1 * self.kappa
        features = self.data[0]
        return 1.1 * max(float(np.linalg.norm(features, 2)) ** 2 / len(features), 1.0)

    def keywords(self, method: str, tau: float = 1.0) -> dict[str, Any]:
        """The paper's parameters for "moiht", "mospd" or "mohyb"."""
        box, growth, eps = ((-2, 2), 1.5, 1e-2) if self.family == "quadratic" else ((0, 1), 1.3, 1e-5)
        thresholding = {"L": self.L, "tol": 1e-7}
        penalty = {"tau": tau, "tau_growth": growth, "eps": eps, "eps_decay": 0.9, "xy_tol": 1e-3}
        return {"box": box} | {"moiht": thresholding, "mospd": penalty, "mohyb": thresholding | penalty}[method]


def quadratics(quick: bool) -> list[Case]:
    """The paper's 81, or three tiny ones."""
    return [
        Case(f"qp-n{n}-s{s}-k{kappa}-{seed}", "quadratic", n, s, _arrays(problem), kappa)
        for n, sizes in (_QUICK_SHAPES if quick else _SHAPES).items()
        for s in sizes
        for kappa in KAPPAS
        for seed in range(1 if quick else 3)
        for problem in [jaxmoo.problems.random_quadratic(n, kappa, s, seed)]
    ]


def _arrays(problem: jaxmoo.Problem) -> tuple[np.ndarray, np.ndarray]:
    first, second = problem.args
    return np.array(first), np.array(second)


def prepare(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Features and signs: rows with gaps dropped, text one-hot encoded and numbers standardised."""
    try:
        table = tables.read(path)
        if (count := table.iloc[:, -1].nunique()) != 2:
            raise ValueError(f"the label must have exactly two values, and has {count}.")
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", UserWarning)
            problem = jaxmoo.problems.logistic(table.iloc[:, :-1], table.iloc[:, -1], 1)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} (features, then the label as the last column): {error}") from None
    for note in notes:
        print(f"{path.name}: {note.message}", file=sys.stderr)
    return _arrays(problem)


def logistics(folder: Path, quick: bool) -> list[Case]:
    """Every size on every CSV file in the folder, or the least size on its smallest file."""
    if not folder.is_dir():
        raise ValueError(f"--data must be a folder of CSV files, and {folder} is not a folder.")
    paths = [p for p in folder.iterdir() if p.suffix.lower() == ".csv" and not p.name.startswith(".")]
    if not paths:
        raise ValueError(f"{folder} has no .csv files.")
    if len({path.stem for path in paths}) < len(paths):
        raise ValueError(f"Two files in {folder} differ only in their endings. Rename one.")
    paths.sort(key=lambda path: (-path.stat().st_size, path.name))
    cases = []
    for path in paths[-1:] if quick else paths:
        data = prepare(path)
        n = data[0].shape[1]
        for s in _LOGISTIC_SIZES[: 1 if quick else None]:
            if s <= n:
                cases.append(Case(f"{path.stem}-s{s}", "logistic", n, s, data))
            else:
                print(f"{path.name}: skipping s = {s}, as it has {n} features.", file=sys.stderr)
    return cases
