"""Careful writing: nothing is overwritten unasked, and no file is left half written."""

import contextlib
import fcntl
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from dolfinx_minimax.errors import InputError

_PATIENCE = 5.0  # seconds for the ranks of a killed run to end


def refuse_existing(folder: Path, names: Iterable[str], mend: str = "") -> None:
    """Raise unless none of these files is in the folder."""
    if found := [name for name in names if (folder / name).exists()]:
        raise InputError(
            f"{folder} already holds {found[0]}; choose another folder, {mend}or pass --overwrite "
            "(overwrite=True in the library)"
        )


def clear(folder: Path, names: Iterable[str]) -> None:
    """Make the folder, and remove these files and folders from it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    for path in (folder / name for name in names):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system lifts the lock however the process ends."""
    is_new = not folder.exists()
    clear(folder, ())
    descriptor, deadline = os.open(folder, os.O_RDONLY), time.monotonic() + _PATIENCE
    try:
        while not _lock(descriptor):
            if time.monotonic() > deadline:
                raise InputError(f"another run is writing to {folder}; wait for it, or stop it")
            time.sleep(0.05)
        yield
    finally:
        os.close(descriptor)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that takes the place of ``path`` only once it is whole and on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file."""
    with replacing(path) as file:
        file.write(
            json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False).encode() + b"\n"
        )


def _lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # some network file systems have no locks
    return True
