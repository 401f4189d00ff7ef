"""Replace a set of files together.

All are written and synced out of sight, and only then moved into place. So a full disk, or a file
that another program holds open, leaves the previous set whole.
"""

import json
import os
import re
import shutil
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from tollset.errors import InputError, listing
from tollset.io.tables.text import read_bytes

Writer = Callable[[BinaryIO], object]
SUMMARY, STATE, STAGING = "summary.json", "state.npz", ".tollset-staging-"
# A name that a file supplies must be such as tollset writes, and so cannot lead out of the folder.
OWN_NAME = re.compile(r"\w+\.(csv|json|npz)", re.ASCII)
RESULT_FILES = "links.csv", "goals.csv", "history.csv", "contributions.csv", STATE, SUMMARY
# No write takes so many seconds, so a staging folder of this age was left by a kill.
ABANDONED_AFTER = 3600


def earlier_files(folder: Path) -> set[str]:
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
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to")
    own = earlier_files(folder)
    if foreign := [name for name in names if name not in own and os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder}: {listing(foreign)} would be overwritten, and tollset did not write it. "
            "Choose another folder"
        )


def write_file(path: Path, write: Writer) -> None:
    write_files(path.parent, {path.name: write})


def write_files(folder: Path, files: Mapping[str, Writer], obsolete: Iterable[str] = ()) -> None:
    """The `obsolete` ones are removed, and then the others replaced in their order."""
    name = next(iter(files))
    prefix = f"{STAGING}{zlib.crc32(os.fsencode(name)):08x}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder, prefix)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder) as staging:
            for name, write in files.items():
                with Path(staging, name).open("wb") as file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
            for name in *files, *obsolete:
                # This changes nothing, but fails on Windows if another program has the file open.
                with suppress(FileNotFoundError):
                    os.replace(folder / name, folder / name)
            for name in obsolete:
                (folder / name).unlink(missing_ok=True)
            for name in files:
                os.replace(Path(staging, name), folder / name)
    except (OSError, ValueError) as error:
        held = isinstance(error, PermissionError)
        advice = ". Close the file if another program has it open" if held else ""
        raise InputError(f"{folder / name}: could not be written: {error}{advice}") from error


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Other files of the folder may be being written just now, so their staging must stay."""
    for staging in folder.glob(f"{STAGING}*"):
        with suppress(OSError):
            is_old = time.time() - staging.lstat().st_mtime > ABANDONED_AFTER
            if is_old or staging.name.startswith(prefix):
                shutil.rmtree(staging)
