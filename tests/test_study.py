"""The study's quick setting, its resuming, its scoring and its CSV reader."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import _quality
from benchmarks.study import cases, scores, summary
from benchmarks.study.store import Run, Store

ROOT = Path(__file__).parents[1]
TABLE = "age,town,dose,ill\n30,Ayr,1.5,no\n50,Éze,2.25,yes\n40,Ayr,,yes\n70,Éze,-0.5,no\n"


def study(out, *options):
    command = [sys.executable, "-m", "benchmarks.study", "--quick", "--out", out, *options]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in [*out.glob("runs/*/*"), out / "time.json"]}


def read_summary(out):
    return json.loads((out / "summary.json").read_bytes())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    data, out = tmp_path_factory.mktemp("data"), tmp_path_factory.mktemp("out")
    random = np.random.default_rng(0)
    features = random.standard_normal((40, 4))
    table = np.column_stack([features, features[:, 0] + random.standard_normal(40) > 0])
    np.savetxt(data / "toy.csv", table, delimiter=",", header="a,b,c,d,label", comments="")
    result = study(out, "--data", data)
    assert result.returncode == 0, result.stderr
    return data, out


def test_quick_study_reports_every_finding(finished):
    _, out = finished
    report = read_summary(out)
    assert report["problems"] == {"quadratic": 3, "logistic": 1}
    assert report["runs"] == 4 * (3 * 2 + 2)
    small, tight, loose, large = report["example"]
    assert 0 < small["global"] < 1
    assert (tight["global"], tight["local"]) == (1, 0)
    assert 0 < loose["local"] < 1
    assert large["global"] == large["local"] == 1
    assert len(report["single_point"]) == 3 * 5
    assert all(row["SFSD hypervolume"] > row["multi-start hypervolume"] for row in report["multistart"])
    assert len(report["metrics"]) == 2 * 4 * (4 + 5)
    ours = [row for row in report["metrics"] if (row["solver"], row["metric"]) == ("default solve", "hypervolume")]
    assert [row["median"] > 0.99 for row in ours] == [True, True]
    assert len(list(out.glob("*.png"))) == 6


def test_resume_recomputes_nothing(finished):
    data, out = finished
    before, report = stamps(out), read_summary(out)
    assert study(out, "--data", data).stdout.startswith("0 of ")
    assert stamps(out) == before
    assert read_summary(out) == report


def test_resume_does_only_the_missing_run_and_adds_its_time(finished, tmp_path):
    out = shutil.copytree(finished[1], tmp_path / "out")
    lost = out / "runs/qp-n6-s2-k1-0/trial-mospd-tau1.npz"
    lost.unlink()
    before, seconds = stamps(out), read_summary(out)["wall_seconds"]
    assert study(out, "--solvers", "paper").returncode == 0
    assert {path for path, stamp in stamps(out).items() if stamp != before.get(path)} == {
        lost,
        out / "time.json",
    }
    assert read_summary(out)["wall_seconds"] > seconds


def test_other_settings_are_refused(finished):
    result = study(finished[1], "--sfsd-seconds", "9")
    assert result.returncode == 2
    assert "--sfsd-seconds was 1.0, and is now 9" in result.stderr


def test_a_folder_of_version_1_opens():
    store = Store(ROOT / "tests" / "data" / "study-v1")
    run = store.runs()["toy"]["default"]
    assert run.f.tolist() == [[0, 1], [1, 0]]
    assert run.facts["phases"]["solve"]["seconds"] == 0.5
    assert store.settings()["--sfsd-seconds"] == 1
    assert store.invocations() == [{"seconds": 2.5, "jobs": 2}]


def test_damaged_and_newer_runs_are_named(tmp_path):
    store = Store(tmp_path)
    store.save("case", "run", Run({"version": 99}, {}))
    with pytest.raises(ValueError, match=r"run\.npz has format version 99"):
        store.runs()
    store.path("case", "run").write_bytes(b"PK")
    with pytest.raises(ValueError, match=r"run\.npz is damaged"):
        store.runs()


@pytest.mark.parametrize(("knee", "wins"), [(0.4, 1), (0.5, 0), (0.6, 0)])
def test_the_default_must_win_strictly(knee, wins):
    def run(solver, middle):
        f = np.array([[0, 1], [middle, middle], [1, 0]])
        return Run({"kind": "front", "solver": solver, "seed": 0}, {"f": f})

    runs = [run("moiht", 0.9), *(run(solver, 0.5) for solver in scores.paper_solvers("quadratic"))]
    outcome = scores.Outcome("case", "quadratic", 2, 1, [*runs, run("default", knee)])
    assert [f[1, 0] for f in outcome.ranked["moiht"]] == [0.5, 0.9]
    row, losses = summary._default(scores.contests([outcome])[1])
    assert row["best hypervolume"] == wins
    assert [loss["epsilon"] for loss in losses] == pytest.approx([knee - 0.5] * (1 - wins))


def test_distance_to_the_front_is_in_its_units():
    reference = np.array([[0, 10], [1, 2], [2, 0]])
    assert _quality.lag(np.array([[1, 2], [2, 5], [0, 0]]), reference) == pytest.approx([0, 0.3, 0])


@pytest.mark.parametrize(
    "raw",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.encode("cp1252"),
        TABLE.replace("É", "e\u0301", 1).encode(),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("sep=;\n" + TABLE.replace(",", ";").replace(".", ",")).encode(),
        TABLE.replace(",,", ",?,").replace(",", " , ").replace("\n", ",\n,,,,\n\n").encode(),
    ],
)
def test_saved_forms_give_the_same_problem(tmp_path, raw):
    (path := tmp_path / "data.csv").write_bytes(raw)
    features, signs = cases.prepare(path)
    numbers = np.array([[30, 1.5], [50, 2.25], [70, -0.5]])
    assert features[:, [0, 3]] == pytest.approx((numbers - numbers.mean(axis=0)) / numbers.std(axis=0))
    assert features[:, 1:3].tolist() == [[1, 0], [0, 1], [0, 1]]
    assert signs.tolist() == [-1, 1, -1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a header"),
        ("Patients\n" + TABLE, "line 1 has 1 cells"),
        ("Patients,,,\n" + TABLE, "column 2 has no name"),
        (TABLE.split("\n", 1)[1], "Add a header"),
        (TABLE.replace("50", '"1,050"'), "line 3 has '1,050'"),
        (TABLE.replace("70", "old"), "line 5 has 'old'"),
        (TABLE + "20,Ayr,1,maybe\n", "exactly two values"),
    ],
)
def test_unclear_files_are_refused(tmp_path, text, message):
    (path := tmp_path / "data.csv").write_bytes(text.encode())
    with pytest.raises(ValueError, match=message):
        cases.prepare(path)


def test_sizes_above_n_are_skipped(tmp_path):
    (tmp_path / "Small.CSV").write_bytes(TABLE.encode())
    assert [case.name for case in cases.logistics(tmp_path, quick=False)] == ["Small-s2"]
    quadratics = cases.quadratics(quick=False)
    assert len({case.name for case in quadratics}) == 81
