import doctest
import inspect
import re
from pathlib import Path

import pytest

import jaxmoo
from jaxmoo import estimators

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = "problems", "results", "ready-made", "selection", "proof"


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in WITH_EXAMPLES)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for block in blocks:
        exec(block, names)
    assert isinstance(names["problem"], jaxmoo.Problem)


def test_every_export_has_an_example_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for module in (jaxmoo, jaxmoo.problems, jaxmoo.metrics, estimators):
        for name in module.__all__:
            item = getattr(module, name)
            assert f"`{name}" in reference, name
            assert inspect.ismodule(item) or doctest.DocTestParser().get_examples(item.__doc__), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]
