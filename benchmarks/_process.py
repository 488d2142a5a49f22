"""Fresh processes, and their memory."""

import concurrent.futures
import multiprocessing
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def _without_cache() -> None:
    os.environ["JAXMOO_CACHE"] = "off"


def fresh(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function in a new process, which has compiled nothing and has no cache of kernels."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _without_cache) as pool:
        return pool.submit(function, *arguments).result()


def _status_megabytes(field: str) -> float | None:
    path = Path("/proc/self/status")
    lines = path.read_text().splitlines() if path.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith(field)), None)


def resident_megabytes() -> float:
    command = ["ps", "-o", "rss=", "-p", str(os.getpid())]
    return _status_megabytes("VmRSS") or int(subprocess.check_output(command)) * 1024 / 1e6


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return _status_megabytes("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
