import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxmoo import Front

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def curve(k=6, m=2, supports=3, scale=1, **options):
    t = np.linspace(0, 1, k)
    f = scale * np.column_stack([t, *[j * (1 - t) for j in range(1, m)]])
    return Front((np.arange(k) * supports // max(k, 1))[:, None], 1 + t[:, None], f, supports, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_two_objectives_are_coloured_by_support():
    front = curve()
    ax = front.plot()
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), front.f)
    colours = [tuple(colour) for colour in ax.collections[0].get_facecolors()]
    assert colours[::2] == colours[1::2]
    assert len(set(colours)) == 3
    assert (legend(ax), ax.get_xlabel(), ax.get_ylabel()) == (["x0", "x1", "x2"], "f1", "f2")


def test_hundreds_of_supports_differ_from_their_neighbours_under_one_legend_line():
    ax = curve(300, supports=300).plot()
    assert np.diff(ax.collections[0].get_facecolors(), axis=0).any(axis=1).all()
    assert legend(ax) == ["300 supports; colours repeat"]


def test_long_supports_are_told_by_their_differences():
    front = Front([[0, 1, 2, 3, 4], [0, 1, 2, 3, 5]], np.ones((2, 5)), [[0, 1], [1, 0]], 6)
    assert legend(front.plot()) == ["all have x0, x1, x2, x3", "+ x4", "+ x5"]


@pytest.mark.parametrize("m", [1, 2, 3, 5])
@pytest.mark.parametrize("k", [1, 6])
def test_overlays(m, k):
    ax = curve(k, m).plot(label="first")
    assert curve(k, m, scale=2).plot(ax) is curve(0, m).plot(ax) is ax
    ax.figure.canvas.draw()
    assert (ax.name == "3d") == (m == 3)
    assert legend(ax) == ["first", "front 2"]


def test_parallel_coordinates_share_the_first_scale():
    ax = curve(m=4, scale=2).plot(curve(m=4).plot())
    first, second = (lines.get_segments()[0][:, 1].tolist() for lines in ax.collections)
    assert (first, second) == ([0, 1, 1, 1], [0, 2, 2, 2])


def test_path_follows_each_variable():
    front = curve(names=["a", "b", "c"])
    ax = front.plot_path(objective="f2")
    assert legend(ax) == ["c", "b", "a"]
    for line in ax.get_legend_handles_labels()[0]:
        drawn = np.interp(front.f[:, 1], *line.get_data())
        np.testing.assert_allclose(drawn, front.x[:, front.names.index(line.get_label())])
    assert legend(curve(300, supports=300).plot_path(top=2)) == ["x299", "x298", "298 others"]
    assert curve(0).plot_path().get_legend() is None


def test_path_fades_a_jump_between_supports():
    front = curve(101, supports=2)
    ax = front[(front.f[:, 0] < 0.305) | (front.f[:, 0] > 0.695)].plot_path()
    (gap,) = ax.patches
    corners = gap.get_patch_transform().transform(gap.get_path().vertices)[:, 0]
    np.testing.assert_allclose([corners.min(), corners.max()], [0.3, 0.7])
    assert legend(ax)[-1] == "gap in the front"
    assert not front[(front.f[:, 0] < 0.1) | (front.f[:, 0] > 0.4)].plot_path().patches  # on one support


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("draw", [Front.plot, Front.plot_path])
def test_labels_stay_text(m, draw):
    names, first = ["_hidden", r"$\oops$", "é"], "$ per $"
    ax = draw(curve(m=m, names=names, objective_names=[first, *"bcd"][:m]))
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert all(f"{label}</text>" in picture.getvalue() for label in [*names, first])


def test_unsuitable_axes_are_refused():
    with pytest.raises(ValueError, match='projection="3d"'):
        curve(m=3).plot(plt.gca())
    with pytest.raises(ValueError, match="2 objectives and this has 4"):
        curve(m=4).plot(curve().plot())
    with pytest.raises(TypeError, match="Axes; got Figure"):
        curve().plot(plt.gcf())
