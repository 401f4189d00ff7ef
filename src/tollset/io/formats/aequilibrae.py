"""An AequilibraE project: a SpatiaLite database, with its matrices in a folder beside it."""

import sqlite3
import struct
from contextlib import closing
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table, as_text, table_of

DATABASE, MATRICES = "project_database.sqlite", "matrices"
# A SpatiaLite geometry has its byte order at 1, its system at 2, its class at 39, and then points.
ORDER, SYSTEM, CLASS = 1, 2, 39
POINT, LINE = 1, 2


def read_project_table(path: Path, reading: Reading, role: str) -> Table:
    """The table of links or of nodes. The database is opened for reading only."""
    refusal = f"{path}: this SQLite database is not an AequilibraE project with {role}"
    if role not in ("links", "nodes"):
        raise InputError(refusal)
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            cursor = database.execute(f"SELECT * FROM {role}")
            header, records = [column[0] for column in cursor.description], cursor.fetchall()
    except sqlite3.Error as error:
        raise InputError(f"{refusal} ({error}); export them as CSV or GeoPackage") from error
    if role == "links" and "distance" in header:
        reading.length_unit = reading.length_unit or "m"
    systems: set[int] = set()
    rows = [
        (
            n,
            [
                _geometry(cell, systems) if isinstance(cell, bytes) else as_text(cell)
                for cell in row
            ],
        )
        for n, row in enumerate(records, 1)
    ]
    crs = f"EPSG:{min(systems)}" if len(systems) == 1 and min(systems) > 0 else None
    return table_of(f"{path}, table {role}", header, rows, reading, place="row", crs=crs)


def _geometry(blob: bytes, systems: set[Any]) -> str:
    """A plain point or line as well-known text."""
    try:
        order = "<" if blob[ORDER] else ">"
        (system,), (kind,) = (struct.unpack_from(f"{order}i", blob, at) for at in (SYSTEM, CLASS))
        if kind not in (POINT, LINE):
            return "unreadable"
        (count,) = struct.unpack_from(f"{order}I", blob, CLASS + 4) if kind == LINE else (1,)
        numbers = struct.unpack_from(f"{order}{2 * count}d", blob, CLASS + 4 + 4 * (kind == LINE))
    except (struct.error, IndexError):
        return "unreadable"
    systems.add(system)
    corners = ", ".join(f"{x!r} {y!r}" for x, y in zip(numbers[::2], numbers[1::2], strict=True))
    return f"{'POINT' if kind == POINT else 'LINESTRING'} ({corners})"
