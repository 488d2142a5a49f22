import copy
import csv
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from jaxmoo import Front


def line(f, **options):
    """A front whose point i, as given, has x0 = i + 1."""
    k = len(f)
    return Front(np.zeros((k, 1), int), np.arange(1.0, k + 1)[:, None], f, 1, **options)


@pytest.fixture
def front():
    return Front(
        [[3, 1, 5], [0, 4, 2], [1, 5, 3], [5, 5, 5]],
        [[4.0, 2.0, 9.0], [1.0, -0.0, -3.0], [6.0, 0.0, 7.0], [0.0, 0.0, 0.0]],
        [[2.0, 30.0], [0.0, 100.0], [5.0, 10.0], [10.0, 0.0]],
        5,
        names=list("abcde"),
        objective_names=["risk", "cost"],
        seconds=1.5,
    )


def test_points_are_sorted_and_zeros_are_outside_supports(front):
    assert front.f[:, 0].tolist() == [0, 2, 5, 10]
    assert front.x.tolist() == [[1, 0, -3, 0, 0], [0, 2, 0, 4, 0], [0, 6, 0, 7, 0], [0] * 5]
    assert front.supports == ((0, 2), (1, 3), ())
    assert [point.x.tolist() for point in front] == front.x.tolist()
    assert front[-3].nonzero == {"b": 2, "d": 4}
    assert line([[0, 2, 1], [0, 1, 2]]).x.tolist() == [[2], [1]]


def test_slices_and_masks_give_fronts(front):
    assert front[1:3].supports == ((1, 3),)
    assert front[front.f[:, 1] < 20][0].nonzero == {"b": 6, "d": 7}
    with pytest.raises(IndexError, match="4 points"):
        front[4]


@pytest.mark.parametrize("clone", [lambda f: f, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
def test_immutable(front, clone):
    other = clone(front)
    with pytest.raises(AttributeError, match="immutable"):
        other.status = "stopped"
    with pytest.raises(ValueError, match="read-only"):
        other.f[0, 0] = 1
    other.x[:] = 8
    assert other.x[0].tolist() == [1, 0, -3, 0, 0]


def test_float32_is_kept():
    front = Front([[0]], np.float32([[1]]), np.float32([[0.1, 2]]), 2)
    assert front.x.dtype == front.f.dtype == front[0].x.dtype == np.float32
    assert front.best(limits={0: 0.1}).index == 0


def test_a_million_variables_stay_sparse(tmp_path):
    t = np.linspace(0, 1, 500)
    tracemalloc.start()
    front = Front(np.arange(500)[:, None] * 2000, np.ones((500, 1)), np.c_[t, (1 - t) ** 2], 10**6)
    assert front.knee().nonzero in ({"x498000": 1}, {"x500000": 1})
    assert front.to_frame().shape == (500, 502)
    assert "500 supports" in front._repr_html_()
    front.save(tmp_path / "wide.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


@pytest.mark.parametrize(("scale", "shift"), [([1, 1], 0), ([1e6, 1e-5], 0), ([1e-9, 1e-9], 0), ([1, 1], 1e4)])
def test_choices_follow_closed_forms_in_any_units(scale, shift):
    t = np.linspace(0, 1, 1201)
    front = line(np.c_[t, (1 - t) ** 2] * scale + shift)
    assert t[front.knee().index] == pytest.approx(0.5)  # The slope equals the chord's.
    assert t[front.best().index] == pytest.approx((3 - 5**0.5) / 2, abs=1e-3)  # t = (1 - t)²
    assert t[front.best([1, 6]).index] == pytest.approx(2 / 3)  # t = 6(1 - t)²
    assert front.best([1, 0]).index == 0
    assert front.best({"f2": 1}).index == front.best(pd.Series({"f2": 1, "f1": 0})).index == 1200


def test_knee_of_a_concave_or_straight_front_is_its_middle():
    angle = np.linspace(0, np.pi / 2, 11)
    assert line(np.c_[np.sin(angle), np.cos(angle)]).knee().index == 5
    assert line(np.c_[angle, -angle]).knee().index == 5


def test_limits(front):
    assert front.best(limits={"risk": 5}).f.tolist() == [5, 10]
    assert front.best(limits={1: 30}).f.tolist() == [2, 30]
    assert front.best([1, 0], limits={"cost": 29}).f.tolist() == [5, 10]
    assert front.best(limits={"risk": 10, "cost": 100}).f.tolist() == [2, 30]
    with pytest.raises(ValueError, match=r"No point.*risk <= -1 \(its least on the front is 0\)"):
        front.best(limits={"risk": -1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1]}, "each of the 2"),
        ({"weights": [0, 0]}, "not all zero"),
        ({"weights": [-1, 2]}, "nonnegative"),
        ({"weights": "risk"}, "numbers"),
        ({"weights": {"risk": 1, 0: 2}}, "twice"),
        ({"limits": {"Risk": 1}}, "Did you mean 'risk'"),
        ({"limits": {2: 1}}, "no objective 2"),
        ({"limits": {0: np.nan}}, "one number"),
        ({"limits": 0.02}, "must map"),
    ],
)
def test_bad_choices(front, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        front.best(**arguments)


@pytest.mark.filterwarnings("error")
def test_degenerate_fronts():
    assert line([[3.0]]).knee().f.tolist() == line([[3.0]]).best().f.tolist() == [3]
    flat = line([[0, 9, 7], [1, 2, 7], [5, 0, 7]])
    assert flat.knee().index == flat.best().index == 1
    empty = line(np.empty((0, 2)), status="interrupted")
    assert (empty.x.shape, empty.supports, empty.to_frame().shape) == ((0, 1), (), (0, 2))
    assert "0 points" in empty._repr_html_()
    with pytest.raises(ValueError, match=r"no points.*interrupted"):
        empty.knee()


def test_frame_has_the_variables_that_are_ever_nonzero(front):
    frame = front.to_frame()
    assert list(frame) == ["risk", "cost", "a", "b", "c", "d"]
    assert frame.loc[1].tolist() == [2, 30, 0, 2, 0, 4]
    assert list(line([[1.0]], names=["f1"]).to_frame()) == ["f1", "f1 (2)"]


def test_summaries(front):
    assert repr(front) == "<Front: 4 points on 3 supports, 2 objectives, converged>"
    assert repr(front[1]) == "<Point: risk=2, cost=30 | b=2, d=4>"
    assert all(text in front._repr_html_() for text in ("4 points", ">100<", ">b, d<", "converged", "1.5 s"))


def test_labels_stay_text_in_html():
    front = line([[1.0]], names=["<b>é$"], objective_names=["<i>&"])
    for page in front._repr_html_(), front[0]._repr_html_():
        assert "&lt;b&gt;é<span>$</span>" in page
        assert "&lt;i&gt;&amp;" in page
        assert "<i>" not in page


def test_csv_is_exact_and_holds_no_formula(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", " =d", 'é,"\n', "a=b"]
    front = Front([range(7)], [[-1 / 3] * 7], [[1e-300]], 7, names=names, objective_names=["=f"])
    front.to_csv(tmp_path / "front.csv")
    with open(tmp_path / "front.csv", encoding="utf-8-sig", newline="") as file:
        head, row = csv.reader(file)
    assert head == ["'=f", "'=1+1", "'+a", "'-b", "'@c", "' =d", 'é,"\n', "a=b"]
    assert list(map(float, row)) == [1e-300] + [-1 / 3] * 7
