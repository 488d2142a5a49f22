"""The progress bar of a run."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, Self

from .._common import in_notebook

_TRACK, _MARK = 10, "==="


class Progress:
    """One line that names the phase and counts rounds and points; it is erased at the end.

    `show=None` shows it on a terminal or in a notebook, and nowhere else.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._bar: Any = None
        self._phase = "starting"
        self.prefix = ""
        self._compiling = 0
        self._points: int | None = None
        self._share: float | None = None

    def __enter__(self) -> Self:
        notebook = in_notebook()
        # Notebooks paint the error stream red. Plain text needs no widgets.
        stream = sys.stdout if notebook else sys.stderr
        show = (notebook or _is_terminal(stream)) if self._show is None else self._show
        if show and stream is not None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._text(0), file=stream, leave=False, miniters=1, bar_format="jaxmoo {elapsed} {desc}"
            )
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def phase(self, name: str, redraw: bool = True) -> None:
        """Name the phase that is now running."""
        if name != self._phase:
            self._phase = name
            if redraw:
                self._redraw()

    def tick(self, points: int | None = None, share: float | None = None) -> None:
        """Count one more round; `points` is the size of the front so far, and `share` how much of the phase is done."""
        if self._bar is None:
            return
        if points is not None:
            self._points, self._share = points, share
        self._bar.set_description_str(self._text(self._bar.n + 1), refresh=False)
        self._bar.update()

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Say that JAX is compiling for as long as the block runs."""
        self._compiling += 1
        self._redraw()
        try:
            yield
        finally:
            self._compiling -= 1
            self._redraw()

    def _redraw(self) -> None:
        if self._bar is not None:
            self._bar.set_description_str(self._text(self._bar.n))

    def _text(self, rounds: int) -> str:
        # Most runs stop by themselves, after a number of rounds that nobody knows, so the mark sweeps to and fro.
        room = _TRACK - len(_MARK)
        mark = " " * (room - abs(rounds % (2 * room) - room)) + _MARK
        parts = [f"{self._phase} (compiling)" if self._compiling else self._phase]
        if self._share is not None:
            mark, parts[0] = _MARK[0] * round(_TRACK * self._share), f"{parts[0]} {self._share:.0%}"
        if rounds:
            parts.append(f"round {rounds}")
        if self._points is not None:
            parts.append(f"{self._points:,} point{'s' * (self._points != 1)}")
        return f"|{mark:<{_TRACK}}| {self.prefix}{', '.join(parts)}"


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # No stream at all, or a closed one.
        return False
