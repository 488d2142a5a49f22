import io
import sys
import types

import pytest

from jaxmoo._engine import Progress

pytestmark = pytest.mark.filterwarnings("error")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(show):
    with Progress(show) as progress:
        progress.phase("descent")
        with progress.compiling():
            progress.tick(1200)
        progress.tick()
        progress.phase("search")


def test_a_terminal_sees_each_phase(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    run(None)
    shown = [line.rpartition("| ")[2].strip() for line in sys.stderr.getvalue().split("\r")]
    assert shown.index("descent (compiling)") < shown.index("descent, round 1, 1,200 points")
    assert [line for line in shown if line][-1] == "search, round 2, 1,200 points"


def test_false_hides_it_on_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    run(False)
    assert sys.stderr.getvalue() == ""


def test_logs_get_nothing_unless_asked(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "tqdm", None)
        run(None)
    assert capsys.readouterr() == ("", "")
    run(True)
    assert "search" in capsys.readouterr().err


def test_a_notebook_gets_plain_text(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    run(None)
    out, err = capsys.readouterr()
    assert "descent (compiling)" in out
    assert err == ""
