"""The finished points of a sweep, on disk, so that a stopped one resumes."""

import hashlib
import json
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.output.folder import require_writable, write_file
from tollset.io.output.writers import json_writer
from tollset.io.tables.text import read_bytes
from tollset.sweeps.points import Point

FORMAT_VERSION = 1
MARKER, TABLE, CURVE = "sweep.json", "sweep.csv", "sweep.png"


class Journal:
    def __init__(self, folder: Path, fingerprint: str, details: str) -> None:
        self.folder = folder
        own = {"format_version": FORMAT_VERSION, "study": fingerprint, "details": details}
        if (folder / "points").is_symlink():
            raise InputError(f"{folder / 'points'}: this link leads out of the folder. Remove it")
        if not (folder / MARKER).exists():
            require_writable(folder, (TABLE, CURVE))
            write_file(folder / MARKER, json_writer(own))
        # A marker may have no details, and then the fingerprint alone decides.
        elif (
            not isinstance(found := _read(folder / MARKER), dict)
            or {"details": details} | found != own
        ):
            raise InputError(f"{folder}: holds the sweep of another study. Choose another folder")

    def _file(self, point: Point) -> Path:
        name = hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:20]
        return self.folder / "points" / f"{name}.json"

    def finished(self, point: Point) -> Any:
        found = _read(self._file(point))
        summary = found.get("summary") if isinstance(found, dict) else None
        return summary if isinstance(summary, dict) else None

    def record(self, point: Point, summary: dict[str, Any]) -> None:
        write_file(self._file(point), json_writer({"point": point, "summary": summary}))


def _read(path: Path) -> Any:
    try:
        return json.loads(read_bytes(path))
    except (ValueError, RecursionError):
        return None
