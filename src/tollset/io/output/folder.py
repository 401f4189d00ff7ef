"""Write a set of files so that a kill or a full disk leaves the previous set whole.

New files are written and synced out of sight. One rename commits them; they are then moved into
place, and whoever opens the folder next finishes a move that was cut short. If a file cannot be
replaced, as when Excel holds it open on Windows, the previous set is put back.
"""

import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

from tollset.errors import InputError, listing
from tollset.io.tables.text import read_bytes

Writer = Callable[[BinaryIO], object]
SUMMARY, COMMITTED, STAGING = "summary.json", ".tollset-committed", ".tollset-staging-"
# Within a committed set: links to the files that it replaces, and its own names.
UNDONE, PREVIOUS, NAMES = ".tollset-undone", ".previous", ".names"
# A name that a file supplies must be such as tollset writes, and so cannot lead out of the folder.
OWN_NAME = re.compile(r"\w+\.(csv|json|npz)", re.ASCII)
RESULT_FILES = "links.csv", "goals.csv", "history.csv", "contributions.csv", "state.npz", SUMMARY


def _own_files(folder: Path) -> set[str]:
    """The files that an earlier result says it wrote here."""
    try:
        summary = json.loads(read_bytes(folder / SUMMARY))
        return set(
            filter(OWN_NAME.fullmatch, summary["files"] if summary["versions"]["tollset"] else ())
        )
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return set()


def require_writable(folder: Path, names: Iterable[str] = RESULT_FILES) -> None:
    """Refuse, before any work, a place where results would fail or overwrite other files."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to")
    recover(folder)
    own = _own_files(folder)
    if foreign := [name for name in names if name not in own and os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder}: {listing(foreign)} would be overwritten, and tollset did not write it. "
            "Choose another folder"
        )


def write_folder(folder: Path, files: Mapping[str, Writer]) -> None:
    require_writable(folder, files)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{STAGING}*"):
            (os.unlink if abandoned.is_symlink() else shutil.rmtree)(abandoned)
        with tempfile.TemporaryDirectory(prefix=STAGING, dir=folder) as scratch:
            (staged := Path(scratch) / "files").mkdir()
            for name, write in files.items():
                _write_synced(staged / name, write)
            (staged / PREVIOUS).mkdir()
            for name in _own_files(folder):
                if (folder / name).is_file() and not (folder / name).is_symlink():
                    _keep(folder / name, staged / PREVIOUS / name)
            _write_synced(staged / NAMES, lambda file: file.write(json.dumps(list(files)).encode()))
            staged.rename(folder / COMMITTED)
        _finish(folder)
    except OSError as error:
        advice = ". Close the file if another program has it open" * isinstance(
            error, PermissionError
        )
        raise InputError(f"{folder}: the results could not be written: {error}{advice}") from error


def recover(folder: Path) -> None:
    """Leave one whole set: the committed one if it can be moved into place, or else the last."""
    try:
        for journal in folder / UNDONE, folder / COMMITTED:
            _require_own(journal)
        _undo(folder)
        _finish(folder)
    except OSError as error:
        if (folder / COMMITTED).is_dir() or (folder / UNDONE).is_dir():
            raise InputError(f"{folder}: an earlier write cannot be finished: {error}") from error


def _require_own(journal: Path) -> None:
    """A folder from someone else may hold a journal with links or names that lead out of it."""
    if not os.path.lexists(journal):
        return
    try:
        files = [
            f for f in (*journal.iterdir(), *journal.glob(f"{PREVIOUS}/*")) if f.name != PREVIOUS
        ]
        own = not any(path.is_symlink() for path in (journal, journal / PREVIOUS, *files))
        own = own and all(file.is_file() for file in files)
        names = {f.name for f in files if f.parent != journal or f.name[0] != "."}
        own = own and all(map(OWN_NAME.fullmatch, names | _names(journal)))
    except (OSError, ValueError, TypeError, RecursionError):
        own = False
    if not own:
        raise InputError(f"{journal}: tollset did not leave this as it is. Remove it to go on")


def _keep(file: Path, copy: Path) -> None:
    try:
        os.link(file, copy)
    except OSError:
        shutil.copyfile(file, copy)


def _finish(folder: Path) -> None:
    if not (committed := folder / COMMITTED).is_dir():
        return
    # The summary lists the files, so it goes last. Once it has gone there is no way back.
    if (committed / SUMMARY).exists() or not (committed / NAMES).exists():
        try:
            for file in sorted(committed.iterdir()):
                if file.name != SUMMARY and OWN_NAME.fullmatch(file.name):
                    file.replace(folder / file.name)
            for name in _previous(committed) - _names(committed):
                (folder / name).unlink(missing_ok=True)
            if (committed / SUMMARY).exists():
                (committed / SUMMARY).replace(folder / SUMMARY)
        except OSError:
            if (committed / NAMES).exists():
                committed.rename(folder / UNDONE)
                _undo(folder)
            raise
    _discard(committed)


def _undo(folder: Path) -> None:
    if not (undone := folder / UNDONE).is_dir():
        return
    previous = _previous(undone)
    moved = {name for name in _names(undone) if not (undone / name).exists()}
    for name in moved | {name for name in previous if not (folder / name).exists()}:
        if name in previous:
            _keep(undone / PREVIOUS / name, spare := undone / f".{name}.{time.time_ns()}")
            spare.replace(folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
    _discard(undone)


def _discard(journal: Path) -> None:
    """In one step, so that a kill cannot leave half of it."""
    shutil.rmtree(journal.rename(journal.parent / f"{STAGING}{time.time_ns()}"), ignore_errors=True)


def _previous(journal: Path) -> set[str]:
    return {file.name for file in (journal / PREVIOUS).glob("*")}


def _names(journal: Path) -> set[str]:
    return set(json.loads(read_bytes(journal / NAMES))) if (journal / NAMES).exists() else set()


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
