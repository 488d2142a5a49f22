"""Fronts and points as text, HTML and tables."""

from __future__ import annotations

import csv
import html
import io
from collections.abc import Iterable, Sequence

import numpy as np

from .._inputs import counted, distinct, listing
from . import choice
from .record import Record
from .storage import PathLike, replacing

_SUPPORTS_SHOWN, _NAMES_SHOWN, _VALUES_SHOWN = 6, 12, 40


def front_repr(front: Record) -> str:
    return f"<Front: {_size(front)}, {counted(len(front.objective_names), 'objective')}, {front.status}>"


def point_repr(point: Record) -> str:
    objectives = listing(f"{name}={value:.6g}" for name, value in zip(point.objective_names, point.f[0]))
    variables = listing((f"{name}={value:.4g}" for name, value in point.nonzero(0).items()), _VALUES_SHOWN)
    return f"<Point: {objectives} | {variables or 'all variables zero'}>"


def front_text(front: Record) -> str:
    """The account that the command prints."""
    if not len(front):
        return _headline(front)
    knee = choice.knee(front.costs)
    ranges = [(*row, f"{value:.6g}") for row, value in zip(_ranges(front), front.f[knee])]
    values = listing((f"{name} = {value:.4g}" for name, value in front.nonzero(knee).items()), _VALUES_SHOWN)
    return "\n\n".join(
        [
            _headline(front),
            _text_table(("objective", "least", "greatest", "at the knee"), ranges),
            _text_table(*_supports(front)),
            f"At the knee: {values or 'all variables are zero'}",
        ]
    )


def front_html(front: Record) -> str:
    tables = ""
    if len(front):
        tables = _html_table(("objective", "least", "greatest"), _ranges(front))
        tables += _html_table(*_supports(front))
    return _html_block("Front", _headline(front), tables)


def point_html(point: Record, row: int) -> str:
    objectives = [(name, f"{value:.6g}") for name, value in zip(point.objective_names, point.f[0])]
    variables = [(name, f"{value:.6g}") for name, value in point.nonzero(0).items()]
    caption = counted(len(variables), "nonzero variable")
    if len(variables) > _VALUES_SHOWN:
        variables[_VALUES_SHOWN:] = [(f"and {len(variables) - _VALUES_SHOWN:,} more", "")]
    tables = _html_table(("objective", "value"), objectives) + _html_table(("variable", "value"), variables)
    return _html_block(f"Point {row}", caption, tables)


def table(front: Record) -> tuple[list[str], np.ndarray]:
    """Column labels and rows: the objectives, then the variables that are ever nonzero."""
    rows, slots = np.nonzero(front.values)
    used, columns = np.unique(front.indices[rows, slots], return_inverse=True)
    m = front.f.shape[1]
    cells = np.zeros((len(front), m + len(used)), front.f.dtype)
    cells[:, :m] = front.f
    cells[rows, m + columns] = front.values[rows, slots]
    return distinct([*front.objective_names, *map(front.name, used)]), cells


def write_csv(front: Record, path: PathLike) -> None:
    labels, cells = table(front)
    line = io.StringIO()
    # Quoted, a label stays one cell in spreadsheets that split at semicolons too.
    csv.writer(line, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(map(_not_a_formula, labels))
    header = line.getvalue()
    with replacing(path) as file:
        # Excel reads accents only after a byte-order mark, which plain ASCII is better without.
        file.write(header.encode("ascii" if header.isascii() else "utf-8-sig", "backslashreplace"))
        for row in cells:
            file.write((",".join(str(value) if value else "0.0" for value in row) + "\n").encode())


def _not_a_formula(label: str) -> str:
    risky = label.startswith(("\t", "\r", "\n")) or label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if risky else label


def _size(front: Record) -> str:
    return f"{counted(len(front), 'point')} on {counted(len(front.supports), 'support')}"


def _headline(front: Record) -> str:
    return f"{_size(front)}, {counted(front.n, 'variable')}. Status: {front.status}, {front.seconds:.1f} s."


def _ranges(front: Record) -> list[tuple[str, str, str]]:
    ranges: list[tuple[str, str, str]] = []
    for name, low, high in zip(front.objective_names, front.f.min(axis=0), front.f.max(axis=0)):
        # A large offset must not hide the range.
        digits = next((d for d in range(6, 17) if f"{low:.{d - 2}g}" != f"{high:.{d - 2}g}"), 6)
        ranges.append(
            (
                f"{name} (maximised)" if len(ranges) in front.maximize else name,
                f"{low:.{digits}g}",
                f"{high:.{digits}g}",
            )
        )
    return ranges


def _supports(front: Record) -> tuple[Sequence[str], list[Sequence[str]]]:
    """The head and rows of a table of the supports with the most points, in the front's order."""
    counts = np.bincount(front.support_of)
    shown = np.sort(np.argsort(-counts, kind="stable")[:_SUPPORTS_SHOWN])
    rows: list[Sequence[str]] = []
    for i in shown:
        names = listing(map(front.name, front.supports[i]), _NAMES_SHOWN) or "(all zero)"
        first = front.f[front.support_of == i, 0]
        rows.append((names, f"{counts[i]:,}", f"{first[0]:.6g}", f"{first[-1]:.6g}"))
    if len(counts) > len(shown):
        others = counted(len(counts) - len(shown), "other support")
        rows.append((f"({others})", f"{len(front) - counts[shown].sum():,}", "", ""))
    return ("support", "points", f"{front.objective_names[0]} from", "to"), rows


def _text_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [head, *rows]
    left, *widths = (max(map(len, column)) for column in zip(*lines))
    return "\n".join("  ".join([label.ljust(left), *map(str.rjust, cells, widths)]).rstrip() for label, *cells in lines)


def _html_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        first, *others = map(_html_text, cells)
        rest = "".join(f"<{tag}>{cell}</{tag}>" for cell in others)
        return f'<tr><{tag} style="text-align:left">{first}</{tag}>{rest}</tr>'

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', head)}</thead><tbody>{body}</tbody></table>"


def _html_text(text: str) -> str:
    # MathJax pairs dollar signs only within one run of text, and not every viewer honours the classes below.
    return html.escape(text).replace("$", "<span>$</span>")


def _html_block(title: str, caption: str, tables: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b>: {caption}</p>{tables}</div>'
