"""CSV files with any common separator, and with or without a title above the header."""

import csv
import re
from collections.abc import Callable, Iterator
from io import StringIO
from itertools import islice
from pathlib import Path

from tollset.errors import InputError
from tollset.io.limits import require_table_within
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table, table_of
from tollset.io.tables.text import read_text

IsHeader = Callable[[list[str]], bool]
# How far down a header may stand.
TITLE_ROWS = 50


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
