"""The interactive page, in Chromium with the network off."""

import json
import os
import shutil
import sys
import webbrowser
from pathlib import Path

import numpy as np
import pytest
from IPython import display

import jaxmoo
from jaxmoo.__main__ import main
from jaxmoo._results.page import document

LABELS = ["</script><b>a</b>", "$x^2$ &amp; <!--", "%{x} /*{data}*/", "<img src=x onerror=alert(1)>"]


def curve(count=41, m=2, scale=1.0, **options):
    """A front whose support changes every ten points."""
    t = np.linspace(0, 1, count)
    f = np.column_stack([t, scale * (1 - t) ** 3, *(np.cos(j * 2 * t) for j in range(1, m - 1))])[:, :m]
    first = np.arange(count) // 10 % 3
    return jaxmoo.Front(np.column_stack([first, first + 1]), np.column_stack([1 + t, -2 - t]), f, 4, **options)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        missing = "No browser. Install Chromium, on Debian with: apt install chromium"
        (pytest.fail if os.environ.get("JAXMOO_NEEDS_BROWSER") else pytest.skip)(missing)
    from playwright.sync_api import sync_playwright

    flags = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a result's page, or some HTML. It must ask for nothing, and log no error."""
    context, trouble = browser.new_context(offline=True), []

    def open_(result, width=1200):
        path, page = tmp_path / "page.html", context.new_page()
        path.write_text(result) if isinstance(result, str) else result.to_html(path)
        page.on(
            "request",
            lambda request: request.url.startswith((path.as_uri(), "data:", "blob:")) or trouble.append(request.url),
        )
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: trouble.append(dialog))
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        return page

    yield open_
    context.close()
    assert not trouble


def row(page):
    return page.inner_text("#row")


def click_at(page, x, y):
    """At a place in the units of the chart's axes."""
    place = """([x, y]) => {
        const chart = document.getElementById("chart"), box = chart.getBoundingClientRect();
        const { xaxis, yaxis } = chart._fullLayout;
        return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
    }"""
    page.mouse.move(*page.evaluate(place, [x, y]))
    page.wait_for_selector(".hovertext")
    page.mouse.down()
    page.mouse.up()


def test_it_opens_at_the_knee_and_keys_clicks_and_limits_choose_rows(opened):
    front = curve(objective_names=["risk", "cost"])
    page, knee = opened(front), front.knee().index
    assert row(page) == f"front[{knee}]" and not page.is_visible("#status")
    for key, expected in ("ArrowRight", knee + 1), ("ArrowLeft", knee), ("End", 40), ("ArrowRight", 40), ("Home", 0):
        page.keyboard.press(key)
        assert row(page) == f"front[{expected}]"
    click_at(page, *front.f[10].tolist())
    assert row(page) == "front[10]"
    assert page.inner_text("#changes").split()[-4:] == ["Entered", "x2", "Left", "x0"]
    assert page.inner_text("#nonzeros table").split() == ["x2", "-2.25", "x1", "1.25"]
    page.get_by_label("risk at most", exact=True).fill("0.31")
    assert row(page) == f"front[{front.best(limits={'risk': 0.31}).index}]" == "front[12]"
    page.click("#next")
    assert row(page) == "front[12]" and page.inner_text("#within").startswith("13 of 41")
    page.get_by_label("cost at most", exact=True).fill("0.01")
    assert row(page) == "none"


def test_a_maximised_objective_keeps_its_sign_and_a_status_is_stated(opened):
    front = curve(scale=-1.0, objective_names=["risk", "return"], maximize="return", status="time_limit")
    page = opened(front, width=360)
    assert "time_limit" in page.inner_text("#status") and f"{front.knee().f[1]:.5g}" in page.inner_text("#objectives")
    page.get_by_label("return at least", exact=True).fill("-0.2")
    assert row(page) == f"front[{front.best(limits={'return': -0.2}).index}]"
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize("m", [2, 3, 4])
def test_labels_appear_as_typed(opened, m):
    front = curve(m=m, names=LABELS, objective_names=LABELS[:m])
    page = opened(front)
    assert all(label in page.inner_text("#objectives") for label in LABELS[:m])
    assert all(label in page.inner_text("#nonzeros") for label in front.knee().nonzero)
    assert page.evaluate("document.getElementById('chart').data[0].type") == ("scatter3d" if m == 3 else None)
    if m == 2:
        assert [page.text_content(title) for title in (".xtitle", ".ytitle")] == LABELS[:2]
    if m == 4:
        assert page.locator(".xtick").all_text_contents()[:3] == LABELS[:3]
    if m != 3:
        click_at(page, *(front.f[30].tolist() if m == 2 else (0, 0.75)))
        assert row(page) == "front[30]" and all(label in page.text_content(".hovertext") for label in LABELS[:m])


def test_sizes_have_a_choice_of_s_and_show_what_one_more_buys(opened):
    sizes = jaxmoo.Sizes({1: curve(), 2: curve(scale=0.5)})
    page = opened(sizes)
    assert row(page) == f"front = sizes[2]; front[{sizes[2].knee().index}]"
    page.select_option("#size", "1")
    knee = sizes[1].knee()
    assert row(page) == f"front = sizes[1]; front[{knee.index}]"
    assert "What s = 2 buys" in page.inner_text("#bought") and f"{-knee.f[1] / 2:.3g}" in page.inner_text("#bought")


def test_one_point_of_one_objective(opened):
    page = opened(jaxmoo.Front([[1]], [[2.5]], [[7.0]], 3))
    page.keyboard.press("ArrowRight")
    assert row(page) == "front[0]" and page.inner_text("#nonzeros table").split() == ["x1", "2.5"]


def test_thousands_of_nonzeros_are_counted_by_leaf_in_a_small_file(opened, tmp_path):
    rng, t, tree = (
        np.random.default_rng(0),
        np.linspace(0, 1, 600),
        {"first": np.zeros((200, 100)), "last": np.zeros(900)},
    )
    indices = np.array([rng.choice(20_900, 6000, replace=False) for _ in t])
    front = jaxmoo.Front(indices, rng.normal(size=indices.shape), np.column_stack([t, (1 - t) ** 2]), 20_900, tree=tree)
    page, knee = opened(front), front.knee()
    assert (tmp_path / "page.html").stat().st_size < 12e6
    assert f"{np.count_nonzero(knee.tree['last'])} of 900" in page.inner_text("#leaves")
    assert "5,800 are left out" in page.inner_text("#nonzeros")
    assert page.inner_text("#nonzeros th >> nth=0") == f"x{np.abs(knee.x).argmax()}"


def test_two_pages_in_a_notebook_do_not_disturb_each_other(opened, monkeypatch):
    outputs = []
    monkeypatch.setattr(document, "in_notebook", lambda: True)
    monkeypatch.setattr(display, "display", lambda output, raw: outputs.append(output))
    for front in curve(), curve(21):
        front.browse()
    assert len(json.dumps(outputs[0])) < 2.5e6
    page = opened("".join(output["text/html"] for output in outputs))
    first, second = (page.frame_locator(f"iframe >> nth={place}") for place in (0, 1))
    first.locator("#title:not(:empty)").click()
    page.keyboard.press("Home")
    assert first.locator("#row").inner_text() == "front[0]"
    assert second.locator("#row:not(:empty)").inner_text() == f"front[{curve(21).knee().index}]"


def test_elsewhere_browse_opens_the_file_in_a_browser(monkeypatch, tmp_path):
    addresses = []
    monkeypatch.setattr(document.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(webbrowser, "open", lambda address: addresses.append(address) or True)
    curve().browse()
    curve().to_html(tmp_path / "same.html")
    assert Path(addresses[0].removeprefix("file://")).read_bytes() == (tmp_path / "same.html").read_bytes()


def test_the_command_writes_the_page_or_says_what_to_install(tmp_path, monkeypatch, capsys):
    curve().save(tmp_path / "front.npz")
    jaxmoo.Sizes({2: curve()}).save(tmp_path / "sizes.npz")
    for name in "front", "sizes":
        assert main([str(tmp_path / f"{name}.npz"), "--html", str(tmp_path / "page.html")]) == 0
        assert f'"size":{2 if name == "sizes" else "null"}' in (tmp_path / "page.html").read_text(encoding="utf-8")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert main(["--html", str(tmp_path / "other.html")]) == 2
    assert "pip install plotly" in capsys.readouterr().err
