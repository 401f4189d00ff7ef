"""CSV, JSON and OMX, at full precision."""

import csv
import json
import math
from collections.abc import Mapping
from io import BytesIO
from types import SimpleNamespace
from typing import Any

import numpy as np

from tollset.errors import InputError, printable
from tollset.io.output.folder import Writer

Columns = Mapping[str, Any]


def plain(value: Any) -> Any:
    """The value in JSON's own types, which have no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    runs = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if runs else value


def csv_writer(columns: Columns) -> Writer:
    rows, lines = zip(*(map(_cell, plain(c)) for c in columns.values()), strict=True), list[str]()
    # The writer quotes only the characters of its own line ending, and readers end a row at either.
    csv.writer(SimpleNamespace(write=lines.append)).writerows([map(_cell, columns), *rows])
    text = "".join(line.removesuffix("\r\n") + "\n" for line in lines)
    # Excel takes a file without the mark for a legacy code page.
    return lambda file: file.write(
        text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace")
    )


def json_writer(document: Any, indent: int | None = 2) -> Writer:
    text = json.dumps(plain(document), indent=indent, ensure_ascii=False, allow_nan=False)
    return lambda file: file.write(f"{text}\n".encode())


def omx_writer(zones: list[Any], matrices: Columns) -> Writer:
    """Open Matrix, version 0.2, with the lookup `zone`."""
    try:
        import h5py
    except ImportError as error:
        raise InputError("OMX files need h5py: run `pip install h5py`") from error
    content, numbered = BytesIO(), all(isinstance(zone, int) for zone in zones)
    with h5py.File(content, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, np.int32)
        file["lookup/zone"] = np.array(zones if numbered else [str(z).encode() for z in zones])
        for name, matrix in matrices.items():
            # PyTables lists a matrix only if it is stored in chunks.
            file.create_dataset(
                f"data/{printable(name).replace('/', '_')}", data=matrix, compression="gzip"
            )
    return lambda file: file.write(content.getvalue())


def workbook_writer(sheets: Mapping[str, Columns]) -> Writer:
    """An Excel workbook in which all text is text, and never a formula."""
    from openpyxl import Workbook
    from openpyxl.styles import Font

    book = Workbook()
    book.remove(book.active)
    for title, columns in sheets.items():
        sheet = book.create_sheet(title)
        for j, (name, values) in enumerate(columns.items(), 1):
            for i, value in enumerate([name, *plain(values)], 1):
                cell = sheet.cell(i, j, printable(value) if isinstance(value, str) else value)
                if isinstance(value, str):
                    cell.data_type = "s"
                elif isinstance(value, float):
                    cell.number_format = "#,##0" if abs(value) >= 100 else "0.00##"
            sheet.cell(1, j).font = Font(bold=True)
            widest = max(len(own) if isinstance(own, str) else 12 for own in [name, *values])
            sheet.column_dimensions[sheet.cell(1, j).column_letter].width = min(widest, 80) + 2
        sheet.freeze_panes = "B2"
    return book.save
