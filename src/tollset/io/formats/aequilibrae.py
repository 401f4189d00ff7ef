"""An AequilibraE project: a SpatiaLite database, with its matrices in a folder beside it."""

import sqlite3
import struct
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.tables.options import Reading, normal
from tollset.tables.table import FALSE, Table, as_text, table_of
from tollset.tables.text import require_table_within

DATABASE, MATRICES = "project_database.sqlite", "matrices"
# A SpatiaLite geometry has its byte order at 1, its system at 2, its class at 39, and then points.
ORDER, SYSTEM, CLASS = 1, 2, 39
POINT, LINE = 1, 2
MOST_SETTINGS = 1000
TABLES = {"links": "links", "nodes": "nodes", "turn_restrictions": "turns"}


def _opened(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True))


def table_roles(path: Path) -> dict[str, str | None]:
    """A view is no table: it is a query, which may never end."""
    try:
        with _opened(path) as database:
            stored = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            names = sorted({name.casefold() for (name,) in stored} & TABLES.keys())
            filled = [n for n in names if database.execute(f"SELECT 1 FROM {n}").fetchone()]
    except sqlite3.Error:
        return {}
    return {name: TABLES[name] for name in names if name in filled or name == "links"}


def read_project_table(path: Path, reading: Reading, role: str) -> Table:
    """The table of links, nodes or turns. The database is opened for reading only."""
    refusal = f"{path}: this SQLite database is not an AequilibraE project with {role}"
    advice = "export them as CSV or GeoPackage"
    if not (name := next((n for n, own in table_roles(path).items() if own == role), None)):
        raise InputError(f"{refusal}; {advice}")
    try:
        with _opened(path) as database:
            (count,) = database.execute(f"SELECT COUNT(*) FROM {name}").fetchone()
            cursor = database.execute(f"SELECT * FROM {name}")
            header = [column[0] for column in cursor.description]
            require_table_within(path, role, count, count * len(header))
            records = cursor.fetchall()
    except sqlite3.Error as error:
        raise InputError(f"{refusal} ({error}); {advice}") from error
    if role == "links" and "distance" in header:
        reading.length_unit = reading.length_unit or "m"
    systems: set[int] = set()

    def text_of(cell: Any) -> str:
        return _geometry(cell, systems) if isinstance(cell, bytes) else as_text(cell)

    rows = [(n, list(map(text_of, row))) for n, row in enumerate(records, 1)]
    crs = f"EPSG:{min(systems)}" if len(systems) == 1 and min(systems) > 0 else None
    return table_of(f"{path}, table {name}", header, rows, reading, place="row", crs=crs)


def _pairs(path: Path, name: str, columns: str) -> dict[str, str]:
    """Two columns of one of the project's small tables, if it has that."""
    with suppress(sqlite3.Error), _opened(path) as database:
        query = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?"
        if database.execute(query, [name]).fetchone():
            rows = database.execute(f"SELECT {columns} FROM {name} LIMIT {MOST_SETTINGS}")
            return {as_text(key): as_text(value) for key, value in rows}
    return {}


def mode_letters(path: Path) -> dict[str, str]:
    return _pairs(path, "modes", "mode_name, mode_id")


def read_settings(path: Path, reading: Reading) -> None:
    """Without a turn to avoid, no cheapest route turns round, so the ban would only cost time."""
    allowed = _pairs(path, "about", "infoname, infovalue").get("allow_uturns", "")
    if reading.u_turns is None and reading.turns is not None and allowed.casefold() in FALSE:
        reading.u_turns = False


def with_money_as_tolls(table: Table) -> Table:
    """AequilibraE's fixed cost is money, which counts only once a factor or a class says how."""
    sides = {
        j: n[-2:] for j, n in enumerate(table.header) if normal(n) in ("fixedcostab", "fixedcostba")
    }
    has_own_names = normal(table.name_of("from")) == "anode"
    if not sides or not has_own_names or "fixed_cost" in table.reading.columns:
        return table
    has_tolls = any(normal(name) in ("toll", "tollab") for name in table.header)
    return table.renamed({j: f"{'fixed_' * has_tolls}toll_{side}" for j, side in sides.items()})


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
