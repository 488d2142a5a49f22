import subprocess
import sys

SCRIPT = """
import sys
sys.modules.update(matplotlib=None, pandas=None)

import jaxmoo
from jaxmoo.__main__ import main

jaxmoo.problems.logistic([[1.0], [2.0]], ["a", "b"], 1)
jaxmoo.problems.portfolio([1.0], [[1.0]], 1)
front = jaxmoo.solve(jaxmoo.problems.random_quadratic(10, 10, 3, seed=0))
front.save("front.npz")
assert "points" in front._repr_html_()
assert main(["front.npz", "--csv", "front.csv"]) == 0
assert main(["--plot", "front.png"]) == 2
for call in front.plot, front.plot_path, front.to_frame:
    try:
        call()
    except ImportError as error:
        print(error, file=sys.stderr)
"""


def test_only_plots_and_frames_need_matplotlib_and_pandas(tmp_path):
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    advice = [line.partition("pip install ")[2] for line in run.stderr.splitlines() if "pip install" in line]
    assert advice == ["matplotlib"] * 3 + ["pandas"]
    assert (tmp_path / "front.csv").read_text().startswith('"f1","f2",')
