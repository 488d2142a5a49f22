"""Pictures of a front. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import os
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._common import require
from .._inputs import counted, listing, position
from .record import Record
from .storage import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Grey is kept for unnamed variables, and black for a front drawn over one in colour.
_COLOURS = tuple(f"tab:{name}" for name in "blue orange green red purple brown pink olive cyan".split())  # noqa: SIM905
_OVER_COLOURS = ("black", "0.55", "navy", "maroon")
_MARKERS = "ox+1"
_DASHES = ("-", "--", ":", "-.")
_SIZE = (7.5, 4.6)
_LABEL_WIDTH = 40
_GAP_SHARE, _GAP_STEPS = 0.03, 10  # of the axis, and usual steps: a narrower jump reads as a jump anyway


class _Layer(NamedTuple):
    """What a front that is already on the Axes tells the next one; it is kept on the front's artist."""

    m: int
    by_support: bool
    low: np.ndarray
    span: np.ndarray


def plot_front(front: Record, ax: Any, label: str | None, color: Any, marker: str | None = None) -> Axes:
    m = front.f.shape[1]
    ax = _axes(ax, three_d=m == 3)
    earlier = [vars(artist)["_jaxmoo"] for artist in ax.collections if "_jaxmoo" in vars(artist)]
    if earlier and earlier[0].m != m:
        raise ValueError(f"ax shows a front of {earlier[0].m} objectives and this has {m}. Use another Axes.")
    if not len(front):
        return ax
    by_support = label is None and color is None and not earlier
    if by_support:
        colours = [_COLOURS[i % len(_COLOURS)] for i in front.support_of]
    else:
        palette = _OVER_COLOURS if earlier and earlier[0].by_support else _COLOURS
        turn = sum(not layer.by_support for layer in earlier)
        colours = [palette[turn % len(palette)] if color is None else color]
    low, span = (earlier[0].low, earlier[0].span) if earlier else (front.f.min(axis=0), np.ptp(front.f, axis=0))
    layer = _Layer(m, by_support, low, span)
    marker = marker or _MARKERS[len(earlier) % len(_MARKERS)]
    artist = _parallel(front, ax, colours, layer, first=not earlier) if m > 3 else _scatter(front, ax, colours, marker)
    vars(artist)["_jaxmoo"] = layer

    style = {"linestyle": "-"} if m > 3 else {"linestyle": "none", "marker": marker}
    if by_support:
        _name_supports(front, ax, style)
    elif label is not None or earlier:
        label = f"front {len(earlier) + 1}" if label is None else str(label)
        _legend_entry(ax, label, color=colours[0], **style)
    _legend(ax, outside=m > 2)
    return ax


def plot_sizes(fronts: dict[int, Record], ax: Any) -> Axes:
    shades = require("matplotlib", "Plotting").colormaps["viridis"](np.linspace(0, 0.9, len(fronts)))
    for (s, front), shade in zip(fronts.items(), shades):
        ax = plot_front(front, ax, f"s = {s}", tuple(shade), marker="o")
    return ax


def plot_band(front: Record, floor: np.ndarray, label: str, ax: Any) -> Axes:
    ax, style = plot_front(front, ax, "front", None), {"color": "tab:orange", "alpha": 0.4, "linewidth": 0, "zorder": 0}
    if front.f.shape[1] == 1:
        ax.axhspan(front.f[0, 0], floor[0, 0], label=label, **style)
    else:
        steps = np.column_stack([front.f[:, 0].repeat(2)[1:], front.f[:, 1].repeat(2)[:-1]])
        ax.fill(*np.vstack([steps, floor[::-1]]).T, label=label, **style)
    _legend(ax, outside=False)
    return ax


def plot_path(front: Record, ax: Any, objective: int | str, top: int) -> Axes:
    j = position(objective, front.objective_names)
    if not isinstance(top, int | np.integer) or top < 0:
        raise ValueError(f"top is how many variables to name, 0 or more; got {top!r}.")
    ax = _axes(ax, three_d=False)
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgb

    order = np.argsort(front.f[:, j], kind="stable")
    along = front.f[order, j]
    # Lines would hide the values where they jump often: between many supports, or across a surface.
    joined = front.f.shape[1] <= 2 and len(front) > 1 and len(front.supports) <= 40
    paths = _paths(front.indices[order], front.values[order], along, joined)
    ax.axhline(0, color="black", linewidth=0.6, zorder=3)
    for rank, (variable, path) in enumerate(paths[:top]):
        lap, hue = divmod(rank, len(_COLOURS))
        style: dict[str, Any] = {"linestyle": _DASHES[lap % len(_DASHES)], "color": _COLOURS[hue]}
        if not joined:
            size = np.clip(60 / np.sqrt(len(front)), 2.5, 6)
            style |= {"linestyle": "none", "marker": "os^D"[lap % 4], "markersize": size}
            if lap % 2:  # Shapes are lost where small dots crowd, and a paler shade is not.
                style["color"] = tuple(0.55 + 0.45 * part for part in to_rgb(_COLOURS[hue]))
        ax.plot(*path.T, label=_literal(_short(front.name(variable))), **style)
    if others := [path for _, path in paths[top:]]:
        if joined:
            ax.add_collection(LineCollection(others, colors="0.78", linewidths=0.6, zorder=1))
        else:
            ax.scatter(*np.concatenate(others).T, s=5, color="0.78", linewidths=0, zorder=1)
        _legend_entry(ax, counted(len(others), "other"), color="0.78")
    if joined:
        _fade_gaps(ax, along, front.support_of[order])
    ax.autoscale_view()
    ax.set(xlabel=_literal(front.objective_names[j]), ylabel="value of the variable")
    _legend(ax, outside=True)
    return ax


def picture_format(path: PathLike) -> str:
    """The format that the ending of `path` asks for, if Matplotlib can write it."""
    formats = require("matplotlib.backend_bases", "Plotting").FigureCanvasBase.get_supported_filetypes()
    ending = os.path.splitext(path)[1][1:].lower()
    if ending not in formats:
        raise ValueError(f"Cannot tell a picture format from {os.fspath(path)}. End it in .png, .svg or .pdf.")
    return ending


def save_picture(front: Record, path: PathLike) -> None:
    """Write the plot of the front to a file, without pyplot and so without a display."""
    figure = require("matplotlib.figure", "Plotting").Figure(figsize=_SIZE, layout="constrained")
    plot_front(front, figure.add_subplot(projection="3d" if front.f.shape[1] == 3 else None), None, None)
    with replacing(path) as file:
        figure.savefig(file, format=picture_format(path), dpi=150)


def _axes(ax: Any, three_d: bool) -> Any:
    if ax is None:
        figure = require("matplotlib.pyplot", "Plotting").figure(figsize=_SIZE, layout="constrained")
        return figure.add_subplot(projection="3d" if three_d else None)
    if not isinstance(ax, require("matplotlib.axes", "Plotting").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes; got {type(ax).__name__}.")
    if (ax.name == "3d") != three_d:
        wanted = '3-D Axes: figure.add_subplot(projection="3d")' if three_d else "2-D Axes"
        raise ValueError(f"This plot needs {wanted}. Pass such an ax, or none.")
    return ax


def _scatter(front: Record, ax: Any, colours: list[Any], marker: str) -> Any:
    columns, labels = list(front.f.T), list(front.objective_names)
    if len(columns) == 1:
        columns.insert(0, np.count_nonzero(front.values, axis=1))
        labels.insert(0, "nonzero variables")
        ax.set_xticks(np.unique(np.concatenate([columns[0], *(c.get_offsets()[:, 0] for c in ax.collections)])))
    ax.set(**{f"{axis}label": _literal(label) for axis, label in zip("xyz", labels)})
    style: dict[str, Any] = {"s": np.clip(3000 / len(front), 9, 36), "linewidths": 0 if marker == "o" else 0.8}
    if len(columns) == 3:
        style["depthshade"] = False
        # Look down on the front along its diagonal, and leave room for the third label.
        if not ax.collections:
            ax.view_init(elev=22, azim=35)
            ax.set_box_aspect(None, zoom=0.88)
            ax.locator_params(nbins=5)
            ax.set_anchor((0.25, 0.5))  # The layout leaves no room for a legend beside a centred square.
    return ax.scatter(*columns, color=colours, marker=marker, **style)


def _parallel(front: Record, ax: Any, colours: list[Any], layer: _Layer, first: bool) -> Any:
    """One line for each point. Every front on the Axes shares the first one's scale."""
    from matplotlib.collections import LineCollection

    heights = (front.f - layer.low) / np.where(layer.span > 0, layer.span, 1)
    places = np.arange(layer.m)
    lines = [np.column_stack([places, row]) for row in heights]
    alpha = float(np.clip(8 / np.sqrt(len(front)), 0.15, 0.9))
    artist = ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.8, alpha=alpha))
    if first:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        text = {"ha": "center", "fontsize": "small", "bbox": box}
        for j, low, span in zip(places, layer.low, layer.span):
            ax.plot([j, j], [0, 1], color="black", linewidth=0.8)
            ax.text(j, -0.02, f"{low:.4g}", va="top", **text)
            ax.text(j, 1.02, f"{low + span:.4g}", va="bottom", **text)
        names = [_literal(_short(name)) for name in front.objective_names]
        slant = {"rotation": 30, "ha": "right"} if max(map(len, names)) * layer.m > 55 else {}
        ax.set_xticks(places, names, **slant)
        ax.set_yticks([])
        ax.margins(0.08)
        ax.spines[:].set_visible(False)
    ax.autoscale_view()
    return artist


def _paths(indices: np.ndarray, values: np.ndarray, along: np.ndarray, joined: bool) -> list[tuple[int, np.ndarray]]:
    """Each variable that is ever nonzero with its (objective, value) pairs, the largest variable first."""
    rows, slots = np.nonzero(values)
    variables, entries = indices[rows, slots], values[rows, slots]
    order = np.argsort(variables, kind="stable")
    used, starts = np.unique(variables[order], return_index=True)
    paths = []
    for variable, own in zip(used.tolist(), np.split(order, starts[1:])):
        drawn = rows[own]
        if joined:  # The neighbouring zeros take the line down to the axis.
            drawn = np.unique(np.clip(drawn[:, None] + [-1, 0, 1], 0, len(along) - 1))
        heights = np.zeros(len(drawn))
        heights[np.searchsorted(drawn, rows[own])] = entries[own]
        paths.append((variable, np.column_stack([along[drawn], heights])))
    return sorted(paths, key=lambda path: -np.abs(path[1][:, 1]).sum())


def _fade_gaps(ax: Any, along: np.ndarray, supports: np.ndarray) -> None:
    """Across a jump from one support to another, the lines would show points that do not exist."""
    steps = np.diff(along)
    wide = steps > max(_GAP_SHARE * np.ptp(along), _GAP_STEPS * np.median(steps))
    for number, row in enumerate(np.flatnonzero(wide & (np.diff(supports) != 0))):
        label = None if number else "gap in the front"
        ax.axvspan(*along[row : row + 2], color="0.95", alpha=0.85, linewidth=0, zorder=2.5, label=label)


def _name_supports(front: Record, ax: Any, style: dict[str, str]) -> None:
    supports = front.supports
    if len(supports) > len(_COLOURS):
        _legend_entry(ax, f"{len(supports):,} supports; colours repeat", color="0.4", **style)
        return
    # Long supports are told apart by what they do not share.
    shared = set.intersection(*map(set, supports)) if len(supports) > 1 else set()
    if len(shared) < 2 or max(map(len, supports)) <= 4:
        shared = set()
    else:
        _legend_entry(ax, f"all have {_names(front, sorted(shared))}", linestyle="none")
    for colour, support in zip(_COLOURS, supports):
        names = _names(front, [i for i in support if i not in shared])
        text = f"+ {names or 'no other'}" if shared else names or "all zero"
        _legend_entry(ax, text, color=colour, **style)


def _names(front: Record, variables: list[int]) -> str:
    return textwrap.fill(listing((_short(front.name(i)) for i in variables), 6), _LABEL_WIDTH + 10)


def _legend_entry(ax: Any, text: str, **style: Any) -> None:
    # An empty line on the Axes, so that the entry survives the user's own call of ax.legend().
    ax.plot(*[[]] * (3 if ax.name == "3d" else 2), **{"color": "none", **style}, label=_literal(text))


def _legend(ax: Any, outside: bool) -> None:
    if entries := len(ax.get_legend_handles_labels()[0]):
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if outside else {"loc": "best"}
        legend = ax.legend(fontsize="small", frameon=not outside, ncols=1 + (entries - 1) // 22, **place)
        for handle in legend.legend_handles:
            if hasattr(handle, "set_markersize"):
                handle.set_markersize(6)


def _short(label: str) -> str:
    half = _LABEL_WIDTH // 2
    return label if len(label) <= _LABEL_WIDTH else f"{label[:half]}…{label[1 - half :]}"


def _literal(label: str) -> str:
    """`label` as Matplotlib must be given it to show it unchanged."""
    from matplotlib import rcParams

    if rcParams["text.parse_math"]:
        label = label.replace("$", r"\$")
    # Legends leave out labels that start with an underscore.
    return f"\N{ZERO WIDTH SPACE}{label}" if label.startswith("_") else label
