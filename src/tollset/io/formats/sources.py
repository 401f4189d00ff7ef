"""A table from whatever holds one: a text file, a workbook, a GIS layer or a DataFrame."""

from os import PathLike
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.formats import aequilibrae, gis, visum
from tollset.io.formats.content import format_of
from tollset.io.formats.gis import read_features
from tollset.tables.labelled import under
from tollset.tables.options import SHEETS, Reading, find_column, normal
from tollset.tables.table import Table, frame_table
from tollset.tables.text import IsHeader, read_csv, read_excel, sheet_names


def holding(reading: Reading, *fields: str) -> IsHeader:
    return lambda row: all(find_column(row, field, reading) for field in fields)


def is_path(source: Any) -> bool:
    return isinstance(source, str | PathLike)


def read_table(
    source: Any, reading: Reading, role: str, *tests: IsHeader, kind: str | None = None
) -> Table:
    """`tests` recognise the header, and `kind` overrules the format that the content shows."""
    return under(_whole_table(source, reading, role, tests, kind), role, reading.wanted)


def _whole_table(
    source: Any, reading: Reading, role: str, tests: tuple[IsHeader, ...], kind: str | None
) -> Table:
    if not is_path(source):
        return frame_table(source, reading, f"the {role} table")
    path = Path(source)
    match kind or format_of(path):
        case "excel":
            return read_excel(path, reading, role, list(tests))
        case "gis":
            return gis.read_layer(path, reading, role)
        case "geojson":
            return read_features(path, reading)
        case "sqlite":
            return aequilibrae.read_project_table(path, reading, role)
        case "visum":
            return visum.read_list(path, reading, role)
        case "omx":
            raise InputError(f"{path}: an OMX file holds matrices, not {role}")
    return read_csv(path, reading, role, list(tests))


def parts_of(path: Path, kind: str) -> dict[str, str | None]:
    """The sheets or layers of a file that can hold several tables, each with its role if any."""
    if kind == "sqlite":
        return aequilibrae.table_roles(path)
    if kind == "visum":
        return visum.table_roles(path)
    if kind == "gis":
        return gis.layer_roles(path)
    role = {name: role for role, names in SHEETS.items() for name in names}
    titles = sheet_names(path) if kind == "excel" else []
    return {title: role.get(normal(title)) for title in titles}
