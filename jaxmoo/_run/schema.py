"""The checkpoint file. docs/runs.md describes it; every release reads all but the working state."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common import Status
from .._engine import Cloud
from .._results import storage

VERSION = 2
_WORK = "work."
_VERSION_1_DONE = 4


class Contents(NamedTuple):
    """A checkpoint of any version."""

    identity: dict[str, Any]  # the problem's size and digests, and the options
    probes: np.ndarray  # (4, m) F at fixed points
    points: Cloud  # in the user's units
    scale: np.ndarray  # (m,) the usual size of each objective's changes
    gurobi_calls: int
    unbounded: np.ndarray  # (m,)
    ended: Status | None
    thinned: bool  # whether the points are the very front that the run returned
    tag: str  # of the release that can read `work`
    work: dict[str, np.ndarray]


def write(path: Path, contents: Contents) -> None:
    points = contents.points
    arrays = {"points.index": points.index, "points.z": points.z, "points.f": points.f}
    arrays |= {"probes": contents.probes, "scale": contents.scale, "unbounded": contents.unbounded}
    arrays |= {_WORK + name: array for name, array in contents.work.items()}
    meta = {"identity": contents.identity, "gurobi_calls": contents.gurobi_calls, "ended": contents.ended}
    storage.write(path, "checkpoint", VERSION, arrays, meta | {"tag": contents.tag})


def read(path: Path) -> Contents:
    version, arrays, meta = storage.read(path, "checkpoint", VERSION)
    try:
        contents = (_from_version_1 if version == 1 else _from_version_2)(arrays, meta)
        index, z, f = contents.points
        if not (index.shape == z.shape and f.shape == (len(z), len(contents.scale)) and np.isfinite(f).all()):
            raise ValueError("The points do not fit together.")
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The checkpoint {str(path)!r} is damaged. Delete it, or choose another path.") from error
    return contents


def _from_version_2(arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> Contents:
    return Contents(
        identity=dict(meta["identity"]),
        probes=arrays["probes"],
        points=Cloud(arrays["points.index"], arrays["points.z"], arrays["points.f"]),
        scale=arrays["scale"],
        gurobi_calls=int(meta["gurobi_calls"]),
        unbounded=arrays["unbounded"],
        ended=None if meta["ended"] is None else Status(meta["ended"]),
        thinned=meta["ended"] is not None,
        tag=str(meta["tag"]),
        work={name.removeprefix(_WORK): array for name, array in arrays.items() if name.startswith(_WORK)},
    )


def _from_version_1(arrays: dict[str, np.ndarray], identity: dict[str, Any]) -> Contents:
    ended = Status.converged if arrays["run.settled"] else Status.max_iter
    ended = Status.unbounded if arrays["run.unbounded"].any() else ended
    return Contents(
        identity=identity,
        probes=arrays["probes"],
        points=Cloud(arrays["run.found.index"], arrays["run.found.z"], arrays["run.found.f"]),
        scale=arrays["run.units.f_scale"],
        gurobi_calls=int(arrays["run.gurobi_calls"]),
        unbounded=arrays["run.unbounded"],
        ended=ended if arrays["run.stage"] == _VERSION_1_DONE else None,
        thinned=False,
        tag="version 1",
        work={},
    )
