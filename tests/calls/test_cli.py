import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxmoo
from jaxmoo.__main__ import main
from jaxmoo._calls import command

SOURCE = "import jaxmoo\nproblem = jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)  # é\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text(SOURCE, encoding="utf-8")
    return tmp_path


def small_front(status="converged"):
    return jaxmoo.Front([[0], [1]], [[1.0], [2.0]], [[0, 3], [1, 2]], 2, names=["=a", "é"], status=status)


@pytest.fixture
def solves(monkeypatch):
    """Stands in for the solver, and lists its calls."""
    calls = []
    monkeypatch.setattr(command, "solve", lambda problem, **options: calls.append((problem, options)) or small_front())
    return calls


def test_a_file_is_solved_and_written(folder, capsys):
    assert main(["mine.py", "--save", "f.npz", "--csv", "f.csv", "--plot", "f.png"]) == 0
    front, problem = jaxmoo.load("f.npz"), jaxmoo.problems.random_quadratic(10, 10, 3, seed=0)
    np.testing.assert_allclose(front.f, problem.evaluate(front.x), atol=1e-12)
    np.testing.assert_allclose(pd.read_csv("f.csv"), front.to_frame())
    assert (folder / "f.png").read_bytes().startswith(b"\x89PNG")
    assert f"{len(front):,} point" in capsys.readouterr().out


def test_a_front_is_certified_or_at_least_kept(folder, capsys):
    assert main(["mine.py", "--certify"]) == 0
    assert "Proved gap: 0.005 of" in capsys.readouterr().out
    (folder / "three.py").write_text(SOURCE.replace("seed=0", "seed=0, m=3"), encoding="utf-8")
    assert main(["three.py", "--certify", "--time-limit", "0.01", "--save", "f.npz"]) == 2
    assert "one or two objectives" in capsys.readouterr().err and len(jaxmoo.load("f.npz"))


def test_bare_it_solves_the_example_with_the_options(solves, capsys):
    assert main(["--seed", "7", "--time-limit", "2.5"]) == 0
    [(problem, options)] = solves
    assert (problem.n, problem.m, options) == (25, 2, {"seed": 7, "time_limit": 2.5})
    assert "2 points on 2 supports" in capsys.readouterr().out


def test_the_module_shows_a_saved_front_on_an_ascii_console(folder, monkeypatch):
    small_front().save("f.npz")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    run = subprocess.run([sys.executable, "-m", "jaxmoo", "f.npz", "--csv", "f.csv"], capture_output=True)
    assert run.returncode == 0, run.stderr
    assert b"\\xe9" in run.stdout
    assert list(pd.read_csv("f.csv")) == ["f1", "f2", "'=a", "é"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows(folder, solves, encoding):
    (folder / "mine.py").write_text(SOURCE, encoding=encoding, newline="\r\n")
    assert main(["mine.py"]) == 0
    assert solves[0][0].n == 10


def test_a_file_may_import_its_neighbours_and_change_folder(folder, solves):
    (folder / "work").mkdir()
    (folder / "work" / "neighbour_of_mine.py").write_text(SOURCE, encoding="utf-8")
    (folder / "work" / "p.py").write_text("import os\nfrom neighbour_of_mine import problem\nos.chdir('work')")
    assert main(["work/p.py", "--save", "f.npz"]) == 0
    assert len(jaxmoo.load(folder / "f.npz")) == 2


@pytest.mark.parametrize(
    ("arguments", "source", "message"),
    [
        ("absent.py", b"", "absent.py: No such file"),
        ("bad.py", b"x = 1", "does not define `problem`"),
        ("bad.py", b"problem = 1", "must be a jaxmoo.Problem"),
        ("bad.py", b"\nproblem = (", "bad.py, line 2: SyntaxError"),
        ("bad.py", b"\n\n1 / 0", "bad.py, line 3: ZeroDivisionError"),
        ("bad.py", b"raise SystemExit(0)", "SystemExit"),
        ("bad.py", b"name = '\xe9'", "saved as UTF-8"),
        ("--seed -1", b"", "whole number"),
        ("--time-limit nan", b"", "seconds above 0"),
        ("--colour", b"", "unrecognized"),
        ("--save nowhere/f.npz", b"", "no folder"),
        ("--csv .", b"", "is a folder"),
        ("--plot f.docx", b"", ".png"),
        ("--save f --csv ./f", b"", "overwrite the file of --save"),
        ("mine.py --csv mine.py", b"", "overwrite the input"),
    ],
)
def test_bad_input_gets_one_line_before_solving(folder, solves, capsys, arguments, source, message):
    (folder / "bad.py").write_bytes(source)
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert (solves, out, err.count("\n")) == ([], "", 1)
    assert message in err


def test_a_late_failure_loses_nothing(folder, monkeypatch, capsys):
    (folder / "out").mkdir()
    monkeypatch.setattr(command, "solve", lambda *_, **__: (folder / "out").rmdir() or small_front())
    assert main(["mine.py", "--save", "out/f.npz", "--csv", "f.csv"]) == 1
    [kept] = folder.glob("jaxmoo-front-*.npz")
    assert kept.name in capsys.readouterr().err
    assert len(jaxmoo.load(kept)) == len(pd.read_csv("f.csv")) == 2


def test_an_interrupted_run_is_written(monkeypatch):
    monkeypatch.setattr(command, "solve", lambda *_, **__: small_front("interrupted"))
    assert main(["mine.py", "--save", "f.npz"]) == 130
    assert jaxmoo.load("f.npz").status == "interrupted"
