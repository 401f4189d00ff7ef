"""From a file to a table of text: CSV with any common separator, and Excel workbooks."""

import csv
import gzip
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from tollset.errors import InputError, listing
from tollset.tables.options import SHEETS, Reading, normal
from tollset.tables.table import Table, as_text, table_of

# Of a text file or workbook, and of a stored result, each unpacked.
MOST_BYTES, MOST_STORED = 2**30, 2**34
MOST = {"nodes": 5_000_000, "links": 10_000_000, "zones": 50_000, "OD entries": 100_000_000}
# Each origin keeps a tree over all nodes.
MOST["origins times nodes"] = 2_000_000_000
# Of any table, whose cells are held as text.
MOST |= {"rows": 20_000_000, "cells": 150_000_000}


def require_within(where: object, what: str, count: float) -> None:
    if count > MOST[what]:
        raise InputError(f"{where}: {count:,.0f} {what} are more than the limit of {MOST[what]:,}")


def require_table_within(where: object, role: str, rows: int, cells: int) -> None:
    """Before the table is parsed. Its `role` is what a row stands for."""
    require_within(where, role if role in MOST else "rows", rows)
    require_within(where, "cells", cells)


# Those that a file shows by itself, and those that are tried unless the user names one.
MARKED, PRESUMED = ["utf_8", "utf_16", "utf_32"], ["cp1252", "latin_1", "utf_16_le", "utf_16_be"]
CHUNK = 2**24


def require_file(path: Path) -> None:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    except (OSError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{path}: {error}") from None


@contextmanager
def unpacking(path: Path) -> Iterator[Any]:
    """The file as a stream of bytes, unpacked if it is gzipped."""
    require_file(path)
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield gzip.GzipFile(fileobj=file) if packed else file
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {error}") from error


def read_bytes(path: Path) -> bytes:
    with unpacking(path) as stream:
        packed = isinstance(stream, gzip.GzipFile)
        size = 0 if packed else path.stat().st_size
        # Measure first, so that a file that never ends costs no memory.
        while packed and size <= MOST_BYTES and (chunk := stream.read(CHUNK)):
            size += len(chunk)
        if size > MOST_BYTES:
            raise InputError(f"{path}: larger than the limit of {MOST_BYTES:,} bytes")
        stream.seek(0)
        return bytes(stream.read())


def read_text(path: Path, reading: Reading) -> str:
    """The text, with plain newlines and spaces."""
    encodings = MARKED + ([reading.encoding] if reading.encoding else PRESUMED)
    # A table of numbers is no prose, so no reading is too messy to count.
    valid = from_bytes(
        read_bytes(path), threshold=math.inf, cp_isolation=encodings, preemptive_behaviour=False
    )
    # Nothing else is valid Unicode by chance, but for the zero bytes of UTF-16.
    found = next(
        (m for m in valid if m.encoding in MARKED and "\0" not in str(m)[:99]), valid.best()
    )
    if found is None:
        raise InputError(f"{path}: cannot be read as {reading.encoding or 'text'}: set encoding")
    if not reading.encoding and found.encoding not in MARKED:
        reading.log.notes.append(
            f"{path}: not UTF-8, so read as {found.encoding}. If names look wrong, set encoding."
        )
    text = str(found)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(
            f"{path}, line {line_of(text, text.index(chr(0)))}: this is not a text file"
        )
    if not text.isascii():
        text = re.sub("[\ufeff\u200b]", "", re.sub("[\xa0\u202f\u2009]", " ", text))
    return text


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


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
