"""The finished points of a sweep, on disk, so that a stopped one resumes."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tollset import __version__
from tollset.errors import InputError
from tollset.io.output.folder import require_writable, write_file
from tollset.io.output.writers import json_writer
from tollset.io.tables.text import read_bytes
from tollset.sweeps.points import Point

FORMAT_VERSION = 2
MARKER, TABLE, CURVE = "sweep.json", "sweep.csv", "sweep.png"
Summary = dict[str, Any]


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if (folder / "points").is_symlink():
            raise InputError(f"{folder / 'points'}: this link leads out of the folder. Remove it")

    @property
    def marker(self) -> dict[str, Any]:
        if not isinstance((found := _read(self.folder / MARKER)).get("format_version"), int):
            raise InputError(f"{self.folder / MARKER}: damaged, or not a tollset sweep")
        if found["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.folder}: written by a newer tollset; upgrade to open it")
        return found

    def begin(self, fingerprint: str, units: dict[str, str]) -> None:
        """Claim the folder for this study, unless an earlier call has."""
        if not (self.folder / MARKER).exists():
            require_writable(self.folder, (TABLE, CURVE))
            marker = {
                "format_version": FORMAT_VERSION,
                "tollset": __version__,
                "study": fingerprint,
            }
            write_file(self.folder / MARKER, json_writer(marker | {"units": units}))
        elif self.marker.get("tollset") != __version__:
            raise InputError(
                f"{self.folder}: holds a sweep of another release, whose figures may have been "
                "corrected since. tollset.load opens it. To solve again, choose another folder"
            )
        elif self.marker.get("study") != fingerprint:
            raise InputError(
                f"{self.folder}: holds the sweep of another study. Choose another folder"
            )

    def _file(self, point: Point) -> Path:
        name = hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:20]
        return self.folder / "points" / f"{name}.json"

    def finished(self, point: Point) -> Summary | None:
        summary = _read(self._file(point)).get("summary")
        return summary if isinstance(summary, dict) else None

    def record(self, point: Point, summary: Summary) -> None:
        write_file(self._file(point), json_writer({"point": point, "summary": summary}))

    def all_finished(self) -> Iterator[tuple[Point, Summary]]:
        for path in (self.folder / "points").glob("*.json"):
            point, summary = map(_read(path).get, ("point", "summary"))
            if not (isinstance(point, dict) and isinstance(summary, dict)):
                raise InputError(f"{path}: damaged, or not a point of a sweep")
            yield point, summary


def _read(path: Path) -> dict[str, Any]:
    """Nothing, if the file is missing or damaged."""
    try:
        found = json.loads(read_bytes(path))
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}
