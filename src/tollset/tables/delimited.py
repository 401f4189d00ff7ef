"""CSV files with any common separator, and Excel workbooks, with or without a title."""

import csv
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import Any

from tollset.errors import InputError, listing
from tollset.tables.columns import SHEETS, normal
from tollset.tables.limits import MOST_BYTES, require_table_within
from tollset.tables.options import Reading
from tollset.tables.table import Table, as_text, table_of
from tollset.tables.text import read_text, require_file

IsHeader = Callable[[list[str]], bool]
# How far down a header may stand.
TITLE_ROWS = 50
Rows = list[tuple[int, list[str]]]


def read_csv(path: Path, reading: Reading, role: str, tests: list[IsHeader]) -> Table:
    """The table under the first row that passes a test; the tests are tried in order."""
    text = read_text(path, reading)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    # The geometry of one link can be longer than the module's own limit.
    csv.field_size_limit(max(csv.field_size_limit(), 2**24))
    top = "\n".join(text.split("\n", TITLE_ROWS)[:TITLE_ROWS])
    for is_header in tests:
        found = [
            (-len(row), line, separator)
            for separator in ",;\t|"
            for line, row in islice(
                filter(lambda r: is_header(r[1]), _rows(path, top, separator, False)), 1
            )
        ]
        if found:
            _, start, separator = min(found, key=lambda match: (match[1], match[0]))
            lines = text.count("\n")
            require_table_within(path, role, lines - start, lines + text.count(separator))
            (_, header), *rows = (r for r in _rows(path, text, separator, True) if r[0] >= start)
            rows = [(n, row) for n, row in rows if row != header and not _is_comment(row)]
            table = table_of(
                str(path), header, rows, reading, decimal=None if separator == ";" else "."
            )
            _require_whole_rows(table, rows)
            return table
    first = top.strip().split("\n")[0]
    names = [name.strip() for name in re.split("[,;\t|]", first[:300])]
    return table_of(str(path), names, [], reading)


def _is_comment(row: list[str]) -> bool:
    return bool(row) and row[0].startswith("#") and not any(row[1:])


def _require_whole_rows(table: Table, rows: list[tuple[int, list[str]]]) -> None:
    """A short row may have lost any of its values, so the rest cannot be told apart."""
    width = max((i + 1 for i, name in enumerate(table.header) if name), default=0)
    for line, row in rows:
        if any(row) and len(row) < width:
            raise InputError(f"{table.source}, line {line}: {len(row)} values for {width} columns")


def _rows(path: Path, text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if strict and reader.line_num > line and _swallows_rows(row, separator):
                raise csv.Error("a quotation mark is never closed")
            yield line, [cell.strip() for cell in row]
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, line {line}: {error}") from error


def _swallows_rows(row: list[str], separator: str) -> bool:
    later_lines = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(separator) >= max(len(row) - 1, 2) for line in later_lines)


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
