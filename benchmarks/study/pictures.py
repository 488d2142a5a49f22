"""The paper's figures 3 to 8, from our runs."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxmoo import metrics

from .runs import DEFAULT, EXAMPLE_L, SEEDED, TAUS
from .scores import HIGHER_IS_BETTER, LABELS, Contest, Outcome, paper_solvers
from .store import Run

_COLOURS = dict(zip(LABELS, ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "black")))
_LINES = dict(zip(LABELS, ("--", "-.", "-", ":", ":", "-")))
_MARKERS = {"moiht": ("o", 60), "mospd": ("s", 30), "mohyb": ("^", 16)}
_WIDEST = 10.0


def _grid(rows: int, columns: int, width: float = 2.6) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(width * columns, 6), 2.3 * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for ax in axes.flat:
        ax.tick_params(labelsize=8)
    return figure, axes


def _title(ax: Axes, title: str, x: str = "$f_1$", y: str = "$f_2$") -> None:
    ax.set_title(title, fontsize=10)
    ax.set(xlabel=x, ylabel=y)


def _save(figure: Figure, path: Path, handles: list[Line2D] | None = None) -> None:
    if handles is None:
        pairs = (pair for ax in figure.axes for pair in zip(*ax.get_legend_handles_labels()))
        handles = list({label: handle for handle, label in pairs}.values())
    figure.legend(handles=handles, loc="outside lower center", ncols=6, fontsize=9, frameon=False)
    figure.savefig(path, dpi=90)


def _key(label: str, marker: str, colour: str, filled: bool = True) -> Line2D:
    return Line2D([], [], ls="", marker=marker, color=colour, mfc=colour if filled else "none", label=label)


def example(run: Run, folder: Path) -> None:
    figure, axes = _grid(1, len(EXAMPLE_L))
    for ax, L, stationary in zip(axes.flat, EXAMPLE_L, run.arrays["stationary"]):
        ax.plot(*run.f[~stationary].T, ".", color="0.7", ms=4, label="Pareto stationary only")
        for name, colour, which in (
            ("global", "C0", run.arrays["global"]),
            ("local", "C3", ~run.arrays["global"]),
        ):
            ax.plot(*run.f[stationary & which].T, "o", color=colour, ms=3, label=f"L-stationary, {name}")
        _title(ax, f"L = {L:g}")
    _save(figure, folder / "l-stationary.png")


def _samples(done: list[Outcome]) -> list[Outcome]:
    """For each κ, the first of the largest problems in the single-point trial."""
    tried = sorted((o for o in done if o.of("trial", *SEEDED)), key=lambda o: (o.kappa, -o.n, o.name))
    return [next(o for o in tried if o.kappa == kappa) for kappa in dict.fromkeys(o.kappa for o in tried)]


def single_point(done: list[Outcome], folder: Path) -> None:
    if not (samples := _samples(done)):
        return
    figure, axes = _grid(len(TAUS), len(samples), 3.3)
    for column, outcome in zip(axes.T, samples):
        column[1].sharex(column[0])
        column[1].sharey(column[0])
        for ax, tau in zip(column, TAUS):
            ax.plot(*outcome.reference.T, ".", color="black", ms=1, zorder=0)
            for solver, (marker, size) in _MARKERS.items():
                for run in outcome.of("trial", solver):
                    if run.facts["tau"] in (None, tau):
                        faces = [_COLOURS[solver] if ok else "none" for ok in run.arrays["stationary"]]
                        ax.scatter(*run.f.T, size, marker=marker, facecolors=faces, edgecolors=_COLOURS[solver])
            _title(ax, f"κ = {outcome.kappa}, $τ_0$ = {tau} ({outcome.name})")
    keys = [_key(LABELS[solver], marker, _COLOURS[solver]) for solver, (marker, _) in _MARKERS.items()]
    keys += [_key("not L-stationary", "o", "0.4", filled=False), _key("reference front", ".", "black")]
    _save(figure, folder / "single-point.png", keys)


def multistart(done: list[Outcome], folder: Path) -> None:
    if not (samples := _samples(done)):
        return
    outcome = samples[len(samples) // 2]
    figure, axes = _grid(1, 4)
    for ax, solver in zip(axes.flat, paper_solvers("quadratic")):
        run = next(run for run in outcome.of("front", solver) if "multistart" in run.arrays)
        ax.plot(*run.f.T, ".", color="C0", ms=2, label="SFSD")
        ax.plot(*run.arrays["multistart"].T, "o", color="C3", mfc="none", ms=4, label="multi-start with MOSD")
        _title(ax, f"{LABELS[solver]} ({outcome.name})")
    _save(figure, folder / "multistart.png")


def _profile(ax: Axes, contest: Contest, scores: np.ndarray, metric: str, title: str) -> None:
    taus, shares = metrics.performance_profile(scores, higher_is_better=HIGHER_IS_BETTER[metric])
    # The axis ends where every solver has most of its problems, since one outlier would flatten the rest.
    reached = np.argmax((shares >= 0.95 * shares[-1]).all(axis=1))
    end = 1 + 1.05 * max(min(taus[reached], _WIDEST) - 1, 1e-4)
    taus, shares = np.append(taus, max(end, taus[-1])), np.vstack([shares, shares[-1]])
    for solver, share in zip(contest.solvers, shares.T):
        ax.step(taus, share, _LINES[solver], where="post", color=_COLOURS[solver], label=LABELS[solver])
    ax.set(xlim=(1, end), ylim=(0, 1.03))
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.ticklabel_format(useOffset=False)
    _title(ax, title, "factor τ", "share of problems" if ax.get_subplotspec().is_first_col() else "")


def _field(contest: Contest) -> str:
    return "with default" if DEFAULT in contest.solvers else "paper's four"


def profiles(contests: list[Contest], folder: Path) -> None:
    for family in dict.fromkeys(contest.family for contest in contests):
        own = [contest for contest in contests if contest.family == family]
        figure, axes = _grid(len(own), len(HIGHER_IS_BETTER))
        for row, contest in zip(axes, own):
            for ax, (metric, scores) in zip(row, contest.best.items()):
                _profile(ax, contest, scores, metric, f"{metric}, {_field(contest)}")
        figure.suptitle(f"{len(own[0].problems)} {family} problems, best seeds", fontsize=11)
        _save(figure, folder / f"profiles-{family}.png")
    figure, axes = _grid(1, len(contests))
    for ax, contest in zip(axes.flat, contests):
        _profile(ax, contest, contest.worst["purity"], "purity", f"{contest.family}, {_field(contest)}")
    figure.suptitle("Purity, worst seeds", fontsize=11)
    _save(figure, folder / "profiles-worst.png")
