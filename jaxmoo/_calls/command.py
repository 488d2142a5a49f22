"""The `jaxmoo` command."""

import argparse
import codecs
import contextlib
import importlib.metadata
import io
import os
import sys
import tempfile
import traceback
import types
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .._common import Status
from .._problem import Problem
from .._results import Front, Sizes, load, page, plots, record_of, reports
from .certifying import certify
from .solving import solve

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_WRITERS: dict[str, Callable[[Front, Path], None]] = {
    "save": Front.save,
    "csv": Front.to_csv,
    "plot": lambda front, path: plots.save_picture(record_of(front), path),
    "html": Front.to_html,
}
_EXAMPLE = (
    "Built-in example: two random quadratics, with at most 5 of 25 variables nonzero.\n"
    "To solve your own, run `jaxmoo FILE.py` on a file that defines `problem`.\n"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See jaxmoo --help.")


def run(argv: Sequence[str] | None, example: Callable[[], Problem]) -> int:
    """Run the command, and return its exit status. `example` builds the problem that is solved without a file."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _complain(f"warning: {message}")
        try:
            return _run(_parser().parse_args(argv), example)
        except (ValueError, TypeError, ImportError, OSError) as error:
            _complain(_describe(error))
            return _BAD_INPUT
        except (RuntimeError, MemoryError) as error:
            _complain(_describe(error))
            return _FAILED
        except KeyboardInterrupt:
            _complain("interrupted.")
            return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmoo", description="Find the Pareto front of a sparse multi-objective problem.")
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a Python file that defines `problem`, or a saved front to show; without it, a built-in example",
    )
    add("--seed", type=_seed, default=0, metavar="N", help="fixes the result (default: 0)")
    add("--time-limit", type=_seconds, metavar="SECONDS", help="stop then, with the best front so far")
    add("--certify", action="store_true", help="prove how far the front can be from the true one")
    add("--convex", action="store_true", help="with --certify: vouch that the objectives and constraints are convex")
    add("--save", metavar="PATH", help="write the front as an .npz file for jaxmoo.load")
    add("--csv", metavar="PATH", help="write the front as a table")
    add("--plot", metavar="PATH", help="draw the front in a .png, .svg or .pdf file")
    add("--html", metavar="PATH", help="write an interactive page, which needs no network and no Python")
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        add("--version", action="version", version=f"jaxmoo {importlib.metadata.version('jaxmoo')}")
    return parser


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number of 0 or more, not {text!r}")
    return int(text)


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a number of seconds above 0, such as 2.5, not {text!r}")


def _run(options: argparse.Namespace, example: Callable[[], Problem]) -> int:
    source = None if options.file is None else Path(options.file).expanduser()
    outputs = _outputs(options, source)
    given = example() if source is None else _read(source)
    if isinstance(given, Sizes):
        if list(outputs) != ["html"] or options.certify:
            raise ValueError(
                f"{source} holds the fronts of several sizes. Give only --html, or open it with jaxmoo.load."
            )
        given.to_html(outputs["html"])
        print(f"Wrote {outputs['html']}")
        return 0
    if options.certify and isinstance(given, Front):
        raise ValueError("--certify needs the problem, and a saved front does not hold it. Give its Python file.")
    front = given if isinstance(given, Front) else solve(given, seed=options.seed, time_limit=options.time_limit)
    proof, refused = [], False
    if options.certify and isinstance(given, Problem) and front.status != Status.interrupted:
        try:
            certificate = certify(given, front, time_limit=options.time_limit or 60, convex=options.convex or None)
        except ValueError as error:  # the front is still worth its outputs
            _complain(str(error).replace("pass convex=True", "add --convex"))
            refused = True
        else:
            front = certificate.front
            proof = [
                f"\nProved gap: {certificate.gap:.3g} of each objective's range, from {certificate.nodes:,} nodes."
            ]
    # The files come before the account, which a closed pipe may cut short.
    written = {option: path for option, path in outputs.items() if _write(front, option, path)}
    failed = len(written) < len(outputs)
    if failed and "save" not in written and given is not front:
        _rescue(front)
    lines = [_EXAMPLE] if source is None else []
    lines += [reports.front_text(record_of(front)), *proof, *(f"Wrote {path}" for path in written.values())]
    try:
        print("\n".join(lines), flush=True)
    except BrokenPipeError:
        # Python flushes once more as it exits, and would report the same error then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if failed or refused:
        return _FAILED if failed else _BAD_INPUT
    return _INTERRUPTED if given is not front and front.status == Status.interrupted else 0


def _outputs(options: argparse.Namespace, source: Path | None) -> dict[str, Path]:
    """The checked path of each output, absolute since the problem's file may change the working folder."""
    outputs = {}
    taken = {} if source is None else {os.path.realpath(source): "the input file"}
    for option in _WRITERS:
        if (text := getattr(options, option)) is None:
            continue
        path = Path(text).expanduser().absolute()
        real = os.path.realpath(path)
        if path.is_dir() or text.endswith(("/", os.sep)):
            raise ValueError(f"--{option} {text} is a folder. Give a file name.")
        if real in taken:
            raise ValueError(f"--{option} {text} would overwrite {taken[real]}. Give another path.")
        if not path.parent.is_dir():
            raise ValueError(f"--{option} {text}: there is no folder {path.parent}. Create it first.")
        if path.is_file() or not path.exists():
            try:
                tempfile.TemporaryFile(dir=os.path.dirname(real)).close()
            except OSError as error:
                raise ValueError(f"--{option} {text} cannot be written: {error.strerror}.") from None
        if option == "plot":
            plots.picture_format(text)
        if option == "html":
            page.plotly_script()
        outputs[option], taken[real] = path, f"the file of --{option}"
    return outputs


def _read(path: Path) -> Problem | Front | Sizes:
    with path.open("rb") as file:
        start = file.read(4)
        if path.suffix.lower() == ".npz" or start == b"PK\x03\x04":
            return load(path)
        source = start + file.read()
    names = _execute(source, path)
    if "problem" not in names:
        raise ValueError(
            f"{path} does not define `problem`. Add `problem = jaxmoo.Problem(...)` at its top level, "
            'outside any `if __name__ == "__main__"` block.'
        )
    if not isinstance(names["problem"], Problem):
        found = type(names["problem"]).__name__
        raise TypeError(f"`problem` in {path} must be a jaxmoo.Problem; its type is {found}.")
    return names["problem"]


def _execute(source: bytes, path: Path) -> dict[str, Any]:
    """Run the file as a module that can import its neighbours, and return its names."""
    filename = str(path.resolve())
    module = sys.modules["jaxmoo_problem"] = types.ModuleType("jaxmoo_problem")
    module.__file__ = filename
    sys.path.insert(0, os.path.dirname(filename))
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        # Python itself follows a UTF-8 mark and a coding line, but not the UTF-16 that PowerShell writes.
        wide = source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        exec(compile(source.decode("utf-16") if wide else source, filename, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
        reason = str(error)
        if isinstance(error, SyntaxError) and not lines:
            lines, reason = [error.lineno] if error.lineno else [], error.msg
            if "decode" in reason or "null bytes" in reason:
                reason += ". FILE must be Python source, saved as UTF-8."
        where = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{where}: {type(error).__name__}: {reason}") from error
    finally:
        sys.argv = arguments
    return vars(module)


def _write(front: Front, option: str, path: Path) -> bool:
    try:
        _WRITERS[option](front, path)
    except (Exception, KeyboardInterrupt) as error:  # No failure here may cost the other outputs.
        _complain(f"--{option} failed: {_describe(error)}")
        return False
    return True


def _rescue(front: Front) -> None:
    """Keep a front whose outputs failed, wherever there is room."""
    for folder in os.curdir, None:
        with contextlib.suppress(OSError):
            handle, path = tempfile.mkstemp(".npz", "jaxmoo-front-", folder)
            os.close(handle)
            try:
                front.save(path)
            except OSError:
                os.unlink(path)
                raise
            _complain(f"the front is kept in {path}; pass that as FILE to write the outputs again.")
            return


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) or type(error).__name__


def _complain(message: str) -> None:
    print("jaxmoo:", *message.split(), file=sys.stderr)
