"""Excel workbooks."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from tollset.errors import InputError, listing
from tollset.io.limits import MOST_BYTES, require_table_within
from tollset.io.tables.columns import SHEETS, normal
from tollset.io.tables.delimited import TITLE_ROWS, IsHeader
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table, as_text, table_of
from tollset.io.tables.text import require_file

Rows = list[tuple[int, list[str]]]


def _sheets(path: Path) -> dict[str, Rows]:
    import openpyxl

    require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
                raise InputError(
                    f"{path}: unpacked, it is larger than the limit of {MOST_BYTES:,} bytes"
                )
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            books = [
                openpyxl.load_workbook(file, read_only=True, data_only=v) for v in (True, False)
            ]
            sheets, size = dict[str, Rows](), 0
            for values, formulas in zip(*(book.worksheets for book in books), strict=True):
                values.reset_dimensions()
                formulas.reset_dimensions()
                rows = sheets[values.title] = Rows()
                for own in zip(values.rows, formulas.values, strict=True):
                    require_table_within(path, "rows", len(rows), size := size + len(own[1]))
                    rows.append((len(rows) + 1, list(map(_cell, *own))))
            return sheets
    except InputError:
        raise
    except Exception as error:
        # The library raises whatever its XML and zip layers raise.
        raise InputError(f"{path}: not a readable Excel workbook: {error}") from error


def _cell(cell: Any, formula: object) -> str:
    """A formula that was never calculated must not pass for one that gives a blank."""
    return as_text(formula if cell.value is None and cell.data_type != "str" else cell.value)


def sheet_names(path: Path) -> list[str]:
    return [title for title, rows in _sheets(path).items() if any(any(row) for _, row in rows)]


def read_excel(path: Path, reading: Reading, role: str, tests: list[IsHeader]) -> Table:
    """The sheet that is named for its role, or else the only one with a fitting header."""
    sheets = _sheets(path)
    named = [title for title in sheets if normal(title) in SHEETS[role]]
    unclaimed = [t for t in sheets if not any(normal(t) in own for own in SHEETS.values())]
    for is_header in tests:
        found = {
            title: header
            for title in named or unclaimed
            if (header := next((r for r in sheets[title][:TITLE_ROWS] if is_header(r[1])), None))
        }
        if len(found) > 1:
            raise InputError(f"{path}: sheets {listing(found)} could all hold the {role}")
        for title, (start, names) in found.items():
            return table_of(
                f"{path}, sheet {title}", names, sheets[title][start:], reading, place="row"
            )
    raise InputError(
        f"{path}: found no table of {role} in the sheets {listing(sheets)}. "
        f"Name the sheet '{role}', and map its column names in `columns`"
    )
