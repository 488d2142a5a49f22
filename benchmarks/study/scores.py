"""From finished runs to the metrics of each solver on each problem."""

import dataclasses
import functools

import numpy as np

from jaxmoo import metrics

from .._quality import hypervolume_share, scaled, union
from .runs import DEFAULT, EXAMPLE, SCALARISED, SEEDED, TOLERANCE
from .store import Run

HIGHER_IS_BETTER = {"purity": True, "hypervolume": True, "Γ-spread": False, "Δ-spread": False}
LABELS = {
    "moiht": "MOIHT",
    "mospd": "MOSPD",
    "mohyb": "MOHyb",
    "miqp": "MIQP",
    "gss": "GSS",
    DEFAULT: "default solve",
}


@dataclasses.dataclass(frozen=True)
class Outcome:
    """All the runs on one problem."""

    name: str
    family: str
    n: int
    kappa: int | None
    runs: list[Run]

    def of(self, kind: str, *solvers: str) -> list[Run]:
        return [run for run in self.runs if run.facts["kind"] == kind and run.facts["solver"] in solvers]

    @functools.cached_property
    def ranked(self) -> dict[str, list[np.ndarray]]:
        """Each solver's fronts, best first by their purity among that solver's seeds."""
        found = {}
        for solver in LABELS:
            if fronts := [run.f for run in self.of("front", solver)]:
                purity = functools.partial(metrics.purity, reference=union(*fronts))
                found[solver] = sorted(fronts, key=purity, reverse=True)
        return found

    @functools.cached_property
    def reference(self) -> np.ndarray:
        """The front of every SFSD run together."""
        return union(*(run.f for run in self.of("front", *paper_solvers(self.family))))


def paper_solvers(family: str) -> tuple[str, ...]:
    return (*SEEDED, SCALARISED[family])


def outcomes(runs: dict[str, dict[str, Run]], seeds: int) -> tuple[list[Outcome], list[str]]:
    """The problems on which the paper's four solvers are done, and the names of the others."""
    done, unfinished = [], []
    for name, named in runs.items():
        if name == EXAMPLE:
            continue
        facts = next(iter(named.values())).facts
        outcome = Outcome(name, facts["family"], facts["n"], facts["kappa"], list(named.values()))
        if len(outcome.of("front", *paper_solvers(outcome.family))) == len(SEEDED) * seeds + 1:
            done.append(outcome)
        else:
            unfinished.append(name)
    return done, unfinished


def _logarithmic(f: np.ndarray) -> np.ndarray:
    """½‖w‖² reaches 0, so it is floored where w counts as stationary for it."""
    return np.column_stack([f[:, 0], np.log10(np.maximum(f[:, 1], TOLERANCE))])


def measure(fronts: list[np.ndarray], family: str) -> dict[str, list[float]]:
    """Each metric of each front, against the union of these fronts."""
    reference = union(*fronts)
    spread, ends = fronts, reference
    if family == "logistic":
        ends = _logarithmic(reference)
        spread, ends = [scaled(_logarithmic(f), ends) for f in fronts], scaled(ends, ends)
    return {
        "purity": [metrics.purity(f, reference) for f in fronts],
        "hypervolume": [hypervolume_share(f, reference) for f in fronts],
        "Γ-spread": [metrics.gamma_spread(f, ends) for f in spread],
        "Δ-spread": [metrics.delta_spread(f, ends) for f in spread],
    }


@dataclasses.dataclass(frozen=True)
class Contest:
    """Some solvers on one family. `best` and `worst` give an array (problems, solvers) for each metric."""

    family: str
    solvers: tuple[str, ...]
    problems: list[Outcome]
    best: dict[str, np.ndarray]
    worst: dict[str, np.ndarray]

    @property
    def field(self) -> str:
        return "with default" if DEFAULT in self.solvers else "paper"


def contests(done: list[Outcome]) -> list[Contest]:
    """For each family, the paper's four solvers alone, and with the default `solve` where it has run."""
    found = []
    for family in SCALARISED:
        for solvers in paper_solvers(family), (*paper_solvers(family), DEFAULT):
            problems = [o for o in done if o.family == family and set(solvers) <= set(o.ranked)]
            if not problems:
                continue
            tables = []
            for place in 0, -1:
                rows = [measure([o.ranked[solver][place] for solver in solvers], family) for o in problems]
                tables.append({metric: np.array([row[metric] for row in rows]) for metric in HIGHER_IS_BETTER})
            found.append(Contest(family, solvers, problems, *tables))
    return found
