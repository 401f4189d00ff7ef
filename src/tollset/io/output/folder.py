"""Write a set of files so that a kill or a full disk leaves the previous set whole.

New files are written and synced out of sight. One rename commits them; they are then moved into
place, and whoever opens the folder next finishes a move that was cut short.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

from tollset.errors import InputError, listing

Writer = Callable[[BinaryIO], object]
SUMMARY, COMMITTED, STAGING = "summary.json", ".tollset-committed", ".tollset-staging-"
RESULT_FILES = "links.csv", "goals.csv", "history.csv", "contributions.csv", "state.npz", SUMMARY


def _own_files(folder: Path) -> set[str]:
    """The files that an earlier result says it wrote here."""
    try:
        summary = json.loads((folder / SUMMARY).read_text("utf-8"))
        return (
            {Path(name).name for name in summary["files"]}
            if summary["versions"]["tollset"]
            else set()
        )
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def require_writable(folder: Path, names: Iterable[str] = RESULT_FILES) -> None:
    """Refuse, before any work, a place where results would fail or overwrite other files."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to")
    recover(folder)
    own = _own_files(folder)
    if foreign := [name for name in names if name not in own and (folder / name).exists()]:
        raise InputError(
            f"{folder}: {listing(foreign)} would be overwritten, and tollset did not write it. "
            "Choose another folder"
        )


def write_folder(folder: Path, files: Mapping[str, Writer]) -> None:
    require_writable(folder, files)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{STAGING}*"):
            shutil.rmtree(abandoned)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder) as scratch:
            (staged := Path(scratch) / "files").mkdir()
            for name, write in files.items():
                _write_synced(staged / name, write)
            stale = _own_files(folder) - files.keys()
            staged.rename(folder / COMMITTED)
        for name in stale:
            (folder / name).unlink(missing_ok=True)
        recover(folder)
    except OSError as error:
        raise InputError(f"{folder}: the results could not be written: {error}") from error


def recover(folder: Path) -> None:
    if (committed := folder / COMMITTED).is_dir():
        for file in sorted(committed.iterdir(), key=lambda file: file.name == SUMMARY):
            file.replace(folder / file.name)
        committed.rmdir()


def write_file(path: Path, write: Writer) -> None:
    """Replace one file in one step."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=path.parent) as scratch:
            _write_synced(staged := Path(scratch) / path.name, write)
            staged.replace(path)
    except OSError as error:
        raise InputError(f"{path}: could not be written: {error}") from error


def _write_synced(path: Path, write: Writer) -> None:
    with path.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
