"""The numbers that decide each of the paper's findings, as JSON and as Markdown."""

import collections
import json
from typing import Any

import numpy as np

from jaxmoo import metrics

from .._output import table, write
from .._quality import CORNER, epsilon, hypervolume_share, lag, union
from .runs import DEFAULT, EXAMPLE_L, TOLERANCE, TRIAL_STARTS
from .scores import HIGHER_IS_BETTER, LABELS, Contest, Outcome, paper_solvers
from .store import Run, Store

Rows = list[dict[str, Any]]
_NEAR = 1e-3

_SECTIONS = {
    "limits": (
        "Time limits",
        "Times are warm. `finished` is the mean share of starts, or of runs, that converged.",
    ),
    "example": ("Example 3.1", "The share of the sampled Pareto solutions that are L-stationary."),
    "single_point": (
        "MOIHT as κ grows, and τ0 = 1 against 100",
        f"The same {TRIAL_STARTS} starts, no time limit, then MOSD. A point's distance is the most "
        "by which a point of the reference (all SFSD runs) beats it in both objectives; it is on the front "
        f"within {_NEAR:g}. The hypervolume is the mean over the problems.",
    ),
    "multistart": (
        "SFSD against multi-start with MOSD",
        "The quadratics, from the same phase one (the first seed). Medians, against all SFSD runs.",
    ),
    "metrics": (
        "Purity, hypervolume and spreads",
        "Each solver's best seed by purity. The field `paper` is the paper's four solvers alone. `wins` "
        "is the share of problems on which a solver is best or tied; `within` gives its performance "
        f"profile. For logistic spreads, f2 is floored at {TOLERANCE:g} before its logarithm is taken.",
    ),
    "seeds": (
        "The worst seed against the best",
        "Means, with all seeded solvers at their best or at their worst.",
    ),
    "default": (
        "The default solve",
        "How often its hypervolume is strictly the largest: against each rival's best seed by purity, and "
        "against every run of every rival.",
    ),
    "losses": (
        "Where the default solve loses or ties",
        "Against every run of every rival; `competitor` says whether a best seed by purity does it too. The "
        "margin is in shares of the hypervolume of all runs together, and epsilon is against that front.",
    ),
}


def _limits(done: list[Outcome]) -> Rows:
    groups = collections.defaultdict(list)
    for outcome in done:
        for run in outcome.runs:
            for phase, facts in run.facts["phases"].items():
                groups[outcome.family, phase, LABELS[run.facts["solver"]]].append(facts)
    return [
        {
            "family": family,
            "phase": phase,
            "solver": solver,
            "runs": len(group),
            "cut by the limit": np.mean([facts["cut"] for facts in group]),
            "finished": np.mean([facts["finished"] for facts in group]),
            "median seconds": np.median([facts["seconds"] for facts in group]),
            "most seconds": max(facts["seconds"] for facts in group),
        }
        for (family, phase, solver), group in sorted(groups.items())
    ]


def _example(run: Run) -> Rows:
    best = run.arrays["global"]
    return [
        {"L": L, "global": stationary[best].mean(), "local": stationary[~best].mean()}
        for L, stationary in zip(EXAMPLE_L, run.arrays["stationary"])
    ]


def _single_point(done: list[Outcome]) -> Rows:
    groups = collections.defaultdict(list)
    for outcome in done:
        for run in outcome.of("trial", *LABELS):
            groups[outcome.kappa, run.facts["solver"], run.facts["tau"]].append((run, outcome.reference))
    rows = []
    for (kappa, solver, tau), group in sorted(groups.items()):
        distance = np.concatenate([lag(run.f, reference) for run, reference in group])
        rows.append(
            {
                "κ": kappa,
                "solver": LABELS[solver],
                "τ0": tau,
                "problems": len(group),
                "mean distance": distance.mean(),
                "median distance": np.median(distance),
                "on the front": (distance <= _NEAR).mean(),
                "L-stationary": np.mean([run.arrays["stationary"] for run, _ in group]),
                "hypervolume": np.mean([hypervolume_share(run.f, reference) for run, reference in group]),
            }
        )
    return rows


def _multistart(done: list[Outcome]) -> Rows:
    rows = []
    for solver in paper_solvers("quadratic"):
        pairs = [
            ((run.f, run.arrays["multistart"]), outcome.reference)
            for outcome in done
            for run in outcome.of("front", solver)
            if "multistart" in run.arrays
        ]
        if not pairs:
            continue
        volume, gap = (
            np.array([[metric(f, reference) for f in fronts] for fronts, reference in pairs])
            for metric in (hypervolume_share, epsilon)
        )
        rows.append(
            {
                "phase one": LABELS[solver],
                "problems": len(pairs),
                "SFSD has more hypervolume": (volume[:, 0] > volume[:, 1]).mean(),
                "SFSD hypervolume": np.median(volume[:, 0]),
                "multi-start hypervolume": np.median(volume[:, 1]),
                "SFSD epsilon": np.median(gap[:, 0]),
                "multi-start epsilon": np.median(gap[:, 1]),
            }
        )
    return rows


def _metrics(contest: Contest) -> Rows:
    rows = []
    for metric, higher in HIGHER_IS_BETTER.items():
        scores = contest.best[metric]
        shares = metrics.performance_profile(scores, [1, 1.01, 1.1, 2], higher_is_better=higher)[1]
        rows += [
            {"family": contest.family, "field": contest.field, "metric": metric, "solver": LABELS[solver]}
            | {"median": np.median(scores[:, j]), "mean": scores[:, j].mean()}
            | dict(zip(("wins", "within 1.01", "within 1.1", "within 2"), shares[:, j]))
            for j, solver in enumerate(contest.solvers)
        ]
    return rows


def _seeds(contest: Contest) -> Rows:
    return [
        {"family": contest.family, "field": contest.field, "solver": LABELS[solver]}
        | {
            f"{metric}, {which}": scores[metric][:, j].mean()
            for metric in ("purity", "hypervolume")
            for which, scores in (("best", contest.best), ("worst", contest.worst))
        }
        for j, solver in enumerate(contest.solvers)
    ]


def _default(contest: Contest) -> tuple[dict[str, Any], Rows]:
    volumes, losses = contest.best["hypervolume"], []
    wins = volumes[:, -1] > volumes[:, :-1].max(axis=1)
    for outcome, won in zip(contest.problems, wins):
        ours, rivals = outcome.ranked[DEFAULT][0], outcome.of("front", *paper_solvers(contest.family))
        reference = union(ours, outcome.reference)
        shares = [hypervolume_share(run.f, reference) for run in rivals]
        leader, margin = rivals[np.argmax(shares)], max(shares) - hypervolume_share(ours, reference)
        if margin >= 0 or not won:
            losses.append(
                {
                    "problem": outcome.name,
                    "competitor": not won,
                    "leader": f"{LABELS[leader.facts['solver']]}, seed {leader.facts['seed']}",
                    "margin": margin,
                    "epsilon": epsilon(ours, reference),
                    "leader's epsilon": epsilon(leader.f, reference),
                    "points": len(ours),
                    "leader's points": len(leader.f),
                }
            )
    row = {
        "family": contest.family,
        "problems": len(wins),
        "best hypervolume": int(wins.sum()),
        "share": wins.mean(),
        "share against every run": 1 - len(losses) / len(wins),
    }
    return row, losses


def summarise(
    store: Store, done: list[Outcome], unfinished: list[str], contests: list[Contest], example: Run | None
) -> str:
    """Write summary.json and summary.md, and return the headline."""
    defaults = [_default(contest) for contest in contests if DEFAULT in contest.solvers]
    fronts = [run for outcome in done for run in outcome.of("front", *LABELS)]
    cut = [any(p["cut"] for name, p in run.facts["phases"].items() if name != "MOSD") for run in fronts]
    invocations = store.invocations()
    summary: dict[str, Any] = {
        "settings": {key: value for key, value in store.settings().items() if key.startswith("--")},
        "wall_seconds": sum(invocation["seconds"] for invocation in invocations),
        "invocations": invocations,
        "problems": dict(collections.Counter(outcome.family for outcome in done)),
        "unfinished": unfinished,
        "runs": len(fronts),
        "share_cut": np.mean(cut),
        "limits": _limits(done),
        "example": _example(example) if example else [],
        "single_point": _single_point(done),
        "multistart": _multistart(done),
        "metrics": [row for contest in contests for row in _metrics(contest)],
        "seeds": [row for contest in contests for row in _seeds(contest)],
        "default": [row for row, _ in defaults],
        "losses": [row for _, losses in defaults for row in losses],
    }
    lines = [
        f"Problems: {', '.join(f'{count} {family}' for family, count in summary['problems'].items())}.",
        f"Settings: {', '.join(f'{key} {value}' for key, value in summary['settings'].items())}.",
        f"Wall time: {summary['wall_seconds'] / 60:.1f} minutes in {len(invocations)} invocation(s).",
        f"Runs: {len(fronts)}, of which {summary['share_cut']:.1%} were cut by a time limit.",
        *(
            f"The default solve has the best hypervolume on {row['best hypervolume']} of {row['problems']} "
            f"{row['family']} problems."
            for row in summary["default"]
        ),
        *([f"Left out as unfinished: {', '.join(unfinished)}."] if unfinished else []),
    ]
    parts = [
        "# Study",
        "\n".join(f"- {line}" for line in lines),
        "Hypervolume, epsilon and distance have the reference front scaled to [0, 1]. Hypervolume is a "
        f"share of the reference's, below a corner at {CORNER}.",
        *(f"## {title}\n\n{note}\n\n{table(summary[key])}" for key, (title, note) in _SECTIONS.items()),
    ]
    write(store.folder / "summary.json", json.dumps(summary, indent=1, ensure_ascii=False))
    write(store.folder / "summary.md", "\n\n".join(parts) + "\n")
    return "\n".join(lines)
