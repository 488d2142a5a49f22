"""Versioned `.npz` files without pickle, written atomically."""

import contextlib
import io
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]

_HEADER = "jaxmoo"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is whole and on the disk."""
    if os.path.exists(path) and not os.path.isfile(path):
        # A pipe or a device cannot be replaced, and a folder gets the system's own error.
        with open(path, "wb") as file:
            yield file
        return
    target = os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(target), f".jaxmoo-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)


def write(path: PathLike, kind: str, version: int, arrays: dict[str, np.ndarray], meta: dict[str, Any]) -> None:
    """Write `arrays`, and `meta` as JSON, to exactly `path`. A failure leaves the old file as it was."""
    if _HEADER in arrays:
        raise ValueError(f"The array name {_HEADER!r} is taken by the file's header; choose another.")
    header = {"kind": kind, "version": version, "arrays": list(arrays), "meta": meta}
    members = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: PathLike, kind: str, newest: int) -> tuple[int, dict[str, np.ndarray], dict[str, Any]]:
    """Return the version, the arrays and the meta of a file of this `kind`, up to version `newest`."""
    return read_any(path, {kind: newest})[1:]


def read_any(path: PathLike, kinds: dict[str, int]) -> tuple[str, int, dict[str, np.ndarray], dict[str, Any]]:
    """The same, after its kind, for a file of any of these kinds. Messages name the first."""
    kind = next(iter(kinds))
    name = os.fspath(path)
    foreign = ValueError(f"{name} is not a jaxmoo {kind} file. Check the path.")
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise foreign
        with _reporting_damage(name):
            archive = zipfile.ZipFile(file)
        if f"{_HEADER}.npy" not in archive.namelist():
            raise foreign
        with _reporting_damage(name):
            header = json.loads(_member(archive, _HEADER).tobytes())
            found, version = header["kind"], int(header["version"])
        if not isinstance(found, str) or found not in kinds:
            raise ValueError(f"{name} holds a jaxmoo {found}, not a {kind}. Check the path.")
        if version > (newest := kinds[found]):
            raise ValueError(
                f"{name} was written by a newer jaxmoo (format {version}; this one reads up to {newest}). "
                "Upgrade jaxmoo to open it."
            )
        with _reporting_damage(name):
            return found, version, {key: _member(archive, key) for key in header["arrays"]}, dict(header["meta"])


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Only a member that is read to its end has its checksum verified.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, zlib, json and NumPy raise a dozen types between them.
        raise ValueError(f"{name} is cut short or damaged ({error}). Copy or write it again.") from error
