"""Compiled kernels on disk. Whatever goes wrong here costs only time.

An entry is machine code, so it is read only from a file and a folder that nobody else can write to.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

MOST_BYTES = 256 * 2**20
"""Some hundreds of functions' kernels. Past this, those that were used longest ago go."""

_ENTRY, _PART = ".kernel", ".kernel-part"
_ABANDONED = 3600  # seconds after which a part belongs to a process that died
_CHECKSUM = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Where the cache is, unless it is off."""
    chosen = os.environ.get("JAXMOO_CACHE", "").strip()
    if chosen.lower() == "off":
        return None
    import platformdirs

    return Path(os.path.expanduser(chosen) if chosen else platformdirs.user_cache_dir("jaxmoo")).absolute()


def _private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows the user's profile has its own access list
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def read(home: Path, key: str) -> bytes | None:
    """An entry that is private and whole."""
    path = home / (key + _ENTRY)
    with contextlib.suppress(OSError):
        if _private(home.stat()) and stat.S_ISREG(path.lstat().st_mode):
            with path.open("rb") as file:
                if not _private(os.fstat(file.fileno())):
                    return None
                checksum, contents = file.read(_CHECKSUM), file.read()
            with contextlib.suppress(OSError):
                os.utime(path)
            return contents if checksum == _checksum(key, contents) else None
    return None


def write(home: Path, key: str, contents: bytes) -> None:
    """Add an entry atomically, so that processes may share the folder."""
    with contextlib.suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _private(home.stat()) or len(contents) > MOST_BYTES:
            return
        handle, part = tempfile.mkstemp(_PART, dir=home)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, contents) + contents)
            os.replace(part, home / (key + _ENTRY))
        finally:
            Path(part).unlink(missing_ok=True)
        _trim(home)


def _trim(home: Path) -> None:
    entries = []
    for file in list(os.scandir(home)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if file.name.endswith(_ENTRY):
                entries.append((file.stat().st_mtime, file.stat().st_size, file.path))
            elif file.name.endswith(_PART) and file.stat().st_mtime < time.time() - _ABANDONED:
                os.unlink(file.path)
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            Path(path).unlink(missing_ok=True)
