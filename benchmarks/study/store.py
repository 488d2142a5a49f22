"""The output folder: one file for each finished run, the settings that made them, and the time spent."""

import dataclasses
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._output import write

VERSION = 1


@dataclasses.dataclass(frozen=True)
class Run:
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @property
    def f(self) -> np.ndarray:
        return self.arrays["f"]


@dataclasses.dataclass(frozen=True)
class Store:
    folder: Path

    def path(self, case: str, run: str) -> Path:
        return self.folder / "runs" / case / f"{run}.npz"

    def save(self, case: str, name: str, run: Run) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, facts=json.dumps({"version": VERSION} | run.facts), **run.arrays)
        write(self.path(case, name), buffer.getvalue())

    def runs(self) -> dict[str, dict[str, Run]]:
        """Every finished run, by case and by name."""
        found: dict[str, dict[str, Run]] = {}
        for path in sorted(self.folder.glob("runs/*/*.npz")):
            try:
                with np.load(path, allow_pickle=False) as file:
                    arrays = dict(file)
                facts = json.loads(arrays.pop("facts").item())
            except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
                raise ValueError(f"{path} is damaged or is not a run. Delete it and resume.") from None
            _check_version(path, facts)
            found.setdefault(path.parent.name, {})[path.stem] = Run(facts, arrays)
        return found

    def _read(self, name: str) -> dict[str, Any]:
        path = self.folder / name
        if not path.exists():
            return {"version": VERSION}
        try:
            content = json.loads(path.read_bytes())
        except ValueError:
            raise ValueError(f"{path} is damaged. Choose another --out.") from None
        _check_version(path, content)
        return content

    def settings(self) -> dict[str, Any]:
        return self._read("settings.json")

    def claim(self, settings: dict[str, Any]) -> None:
        """Record the settings, unless the folder was begun with others."""
        known = self.settings()
        if len(known) == 1 and any(self.folder.glob("runs/*/*.npz")):
            raise ValueError(f"{self.folder} has runs but no settings.json. Choose another --out.")
        for key, value in settings.items():
            if known.get(key, value) != value:
                raise ValueError(
                    f"{self.folder} holds runs made with other settings: {key} was {known[key]}, and is now "
                    f"{value}. Use the same settings, or choose another --out."
                )
        write(self.folder / "settings.json", json.dumps(known | settings, indent=1))

    def invocations(self) -> list[dict[str, Any]]:
        """The `seconds` and `jobs` of each invocation that computed something."""
        return self._read("time.json").get("invocations", [])

    def record(self, invocations: list[dict[str, Any]]) -> None:
        write(self.folder / "time.json", json.dumps({"version": VERSION, "invocations": invocations}))


def _check_version(path: Path, content: Any) -> None:
    version = content.get("version") if isinstance(content, dict) else None
    if version != VERSION:
        raise ValueError(f"{path} has format version {version}, not {VERSION}. Choose another --out.")
