"""Run the paper's study, resuming from the runs in the output folder, and write its report."""

import argparse
import concurrent.futures
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._output import count, seconds
from . import cases, pictures, runs, scores, summary
from .store import Store


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="a folder of CSV files: a header, then samples with the label last")
    add("--out", type=Path, help="the output folder (results/study, or results/study-quick)")
    add("--phase-one-seconds", type=seconds, default=3.0, help="the limit of phase one (%(default)s)")
    add("--sfsd-seconds", type=seconds, default=1.0, help="the limit of SFSD, and of MOSD (%(default)s)")
    add("--solve-seconds", type=seconds, help="the limit of the default solve (none)")
    add("--points", type=count, default=1500, help="SFSD's most points (%(default)s, like the default solve)")
    add("--solvers", nargs="+", choices=("paper", *runs.PAPER, runs.DEFAULT), help="run only these")
    add("--only", nargs="+", metavar="TEXT", help="run only problems with such text in their names")
    add("--jobs", type=count, default=2, help="worker processes (%(default)s)")
    add("--quick", action="store_true", help="three tiny quadratics, two seeds, the smallest CSV at s = 2")
    add("--report-only", action="store_true", help="run nothing; report on the runs in the output folder")
    return parser


def _plan(options: argparse.Namespace, store: Store) -> tuple[list[tuple[Any, ...]], list[Path]]:
    """The tasks for the workers, one for each shape, and the files that they will write."""
    named = options.solvers or ("paper", runs.DEFAULT)
    solvers = [solver for name in named for solver in (runs.PAPER if name == "paper" else [name])]
    seeds = 2 if options.quick else 5
    settings = runs.Settings(
        options.phase_one_seconds, options.sfsd_seconds, options.solve_seconds, options.points, seeds
    )
    chosen = cases.logistics(options.data, options.quick) if options.data else []
    chosen = cases.quadratics(options.quick) + chosen
    if options.only and not (chosen := [c for c in chosen if any(text in c.name for text in options.only)]):
        raise ValueError("--only matches no problem. Names look like qp-n25-s10-k100-0 and sonar-s8.")
    claims: dict[str, Any] = {"--quick": options.quick, "seeds": seeds}
    if set(solvers) & set(runs.PAPER):
        claims["--phase-one-seconds"], claims["--sfsd-seconds"] = (
            options.phase_one_seconds,
            options.sfsd_seconds,
        )
        claims["--points"] = options.points
    if runs.DEFAULT in solvers:
        claims["--solve-seconds"] = options.solve_seconds
    store.claim(claims | {f"the data of {case.name}": case.digest for case in chosen})
    shapes: dict[tuple[Any, ...], list[cases.Case]] = {}
    files = []
    for case in chosen:
        paths = [store.path(case.name, name) for name in runs.jobs(case, settings, solvers)]
        files += paths
        if not all(path.exists() for path in paths):
            shapes.setdefault(case.shape, []).append(case)
    tasks: list[tuple[Any, ...]] = [(runs.run_cases, store, own, settings, solvers) for own in shapes.values()]
    files.append(store.path(runs.EXAMPLE, "points"))
    if not files[-1].exists():
        tasks.append((runs.run_example, store))
    return tasks, files


def _work(store: Store, tasks: list[tuple[Any, ...]], files: list[Path], jobs: int, began: float) -> list[Any]:
    """Do the tasks, keeping the bar and the wall time up to date. Returns the errors of those that failed."""
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(name, "1")
    earlier, errors = store.invocations(), []
    # Workers ignore Ctrl-C, since a solve that it interrupts would return, and be saved, as if finished.
    pool = concurrent.futures.ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    bar = tqdm(
        total=len(files),
        initial=sum(path.exists() for path in files),
        unit="run",
        smoothing=0,
        mininterval=1 if sys.stderr.isatty() else 30,
    )
    with pool, bar:
        try:
            waiting = {pool.submit(*task) for task in tasks}
            while waiting:
                ended, waiting = concurrent.futures.wait(waiting, timeout=2)
                for error in filter(None, (future.exception() for future in ended)):
                    bar.write(f"{error.__cause__ or repr(error)}", file=sys.stderr)
                    errors.append(error)
                bar.update(sum(path.exists() for path in files) - bar.n)
                store.record([*earlier, {"seconds": time.perf_counter() - began, "jobs": jobs}])
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise
    return errors


def _report(store: Store) -> str:
    found = store.runs()
    done, unfinished = scores.outcomes(found, store.settings().get("seeds", 0))
    if not done:
        return f"Nothing to report: no problem in {store.folder} has all the runs of the paper's solvers yet."
    contests, example = scores.contests(done), found.get(runs.EXAMPLE, {}).get("points")
    headline = summary.summarise(store, done, unfinished, contests, example)
    if example:
        pictures.example(example, store.folder)
    pictures.single_point(done, store.folder)
    pictures.multistart(done, store.folder)
    pictures.profiles(contests, store.folder)
    return f"{headline}\nThe pictures, summary.md and summary.json are in {store.folder}."


def main(arguments: Sequence[str] | None = None) -> int:
    began, options = time.perf_counter(), _parser().parse_args(arguments)
    store = Store(options.out or Path("results/study-quick" if options.quick else "results/study"))
    errors = []
    try:
        if not options.report_only:
            tasks, files = _plan(options, store)
            missing = sum(not path.exists() for path in files)
            print(f"{missing} of {len(files)} runs to do.", flush=True)
            if tasks:
                errors = _work(store, tasks, files, options.jobs, began)
        print(_report(store))
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Finished runs are kept; the same command resumes.", file=sys.stderr)
        return 130
    if errors:
        print(
            f"{len(errors)} task(s) failed, as shown above. The same command tries them again.",
            file=sys.stderr,
        )
    return 1 if errors else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main())
