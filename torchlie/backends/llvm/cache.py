"""Compiled kernels on disk, shared by all of a user's processes.

An entry is a file named after its key. It holds a checksum and then the machine code, so a damaged
entry is never run. Any failure to read or write costs only the time to compile.
"""

import hashlib
import os
import stat
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 2**28
_ENTRY, _UNFINISHED = ".torchlie-kernel", ".torchlie-partial"
_CHECKSUM_BYTES = 32
_SECONDS_TO_FINISH = 3600  # An unfinished entry that is older was left by a killed writer.
# Listing the folder is slow, so a process trims it at its first write and then only now and then.
_TRIMS_PER_FILLING = 32
_bytes_until_trim = 0


def cached(key: str, build: Callable[[], bytes]) -> bytes:
    """Return the machine code that is stored under ``key``, or build it and store it."""
    if (folder := _trusted_folder()) is None:
        return build()
    path = folder / (hashlib.sha256(key.encode()).hexdigest() + _ENTRY)
    if (code := _read(path)) is None:
        code = build()
        with suppress(OSError):
            _write(path, code)
    return code


def fingerprint(files: Iterable[Path], loaded_at: float) -> str | None:
    """Return a hash of source files, or None if they may not be the code that is running.

    That is so if one has been edited since ``loaded_at``, a time before any was imported.
    """
    digest, now = hashlib.sha256(), time.time()
    try:
        for file in files:
            digest.update(file.read_bytes())
            status = file.stat()  # A copy may keep an old time of modification, but not of change.
            if any(loaded_at < t <= now + 1 for t in (status.st_mtime, status.st_ctime)):
                return None
    except OSError:
        return None
    return digest.hexdigest()


def _location() -> Path | None:
    if (given := os.environ.get("TORCHLIE_CACHE_DIR")) is not None:
        return Path(given).expanduser() if given else None
    variable, default = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    base = Path(os.environ.get(variable, ""))
    return (base if base.is_absolute() else Path.home() / default) / "torchlie"


def _trusted_folder() -> Path | None:
    try:
        if (folder := _location()) is None:
            return None
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):  # The latter means that the user has no home folder.
        return None
    warnings.warn(
        f"torchlie keeps no compiled kernels in {folder}, because another user can write there. "
        "Own it and run chmod go-w on it, or set TORCHLIE_CACHE_DIR to another folder",
        stacklevel=1,
    )
    return None


def _is_private(status: os.stat_result) -> bool:
    """Tell whether only this user can write. Windows has no such modes, and is not checked."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(path: Path, code: bytes) -> bytes:
    """Hash the name too, so that one kernel's entry cannot pass for another's."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            # The open file is asked, in case the folder has been swapped since it was checked.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, code = file.read(_CHECKSUM_BYTES), file.read(MAX_BYTES)
    except OSError:
        return None
    if checksum != _checksum(path, code):
        return None
    with suppress(OSError):
        os.utime(path)  # The entries that were used least recently are the first to go.
    return code


def _write(path: Path, code: bytes) -> None:
    global _bytes_until_trim
    descriptor, temporary = tempfile.mkstemp(_UNFINISHED, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(path, code) + code)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    _bytes_until_trim -= len(code)
    if _bytes_until_trim < 0:
        _bytes_until_trim = MAX_BYTES // _TRIMS_PER_FILLING
        _trim(path.parent, MAX_BYTES - _bytes_until_trim)


def _trim(folder: Path, max_bytes: int) -> None:
    """Delete the oldest entries beyond ``max_bytes``, and no file that is not ours."""
    entries, abandoned_before = [], time.time() - _SECONDS_TO_FINISH
    for path in folder.iterdir():
        with suppress(OSError):  # Another process may be trimming too.
            if path.suffix == _ENTRY:
                entries.append((path.stat(), path))
            elif path.suffix == _UNFINISHED and path.stat().st_mtime < abandoned_before:
                path.unlink()
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > max_bytes:
            path.unlink(missing_ok=True)
