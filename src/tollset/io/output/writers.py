"""The files that tollset writes: CSV, JSON, OMX, workbooks and GIS layers, at full precision.

A set of files is written and synced out of sight, and only then moved into place. So a full disk,
or a file that another program holds open, leaves the previous set whole.
"""

import csv
import json
import math
import os
import re
import shutil
import tempfile
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from tollset.errors import InputError, listing, printable
from tollset.io.formats import gis
from tollset.io.formats.gis import WGS84, in_degrees
from tollset.network.network import Network
from tollset.network.roads import Shapes
from tollset.tables.text import read_bytes

Writer = Callable[[BinaryIO], object]
SUMMARY, STATE, STAGING = "summary.json", "state.npz", ".tollset-staging-"
# A name that a file supplies must be such as tollset writes, and so cannot lead out of the folder.
OWN_NAME = re.compile(r"\w+\.(csv|json|npz)", re.ASCII)
RESULT_FILES = "links.csv", "goals.csv", "history.csv", "contributions.csv", STATE, SUMMARY
# No write takes so many seconds, so a staging folder of this age was left by a kill.
ABANDONED_AFTER = 3600
Columns = Mapping[str, Any]


def earlier_files(folder: Path) -> set[str]:
    """The files that an earlier result says it wrote here."""
    try:
        summary = json.loads(read_bytes(folder / SUMMARY))
        return set(
            filter(OWN_NAME.fullmatch, summary["files"] if summary["versions"]["tollset"] else ())
        )
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return set()


def require_writable(folder: Path, names: Iterable[str] = RESULT_FILES) -> None:
    """Refuse, before any work, a place where results would fail or overwrite other files."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing}: not a folder that can be written to")
    own = earlier_files(folder)
    if foreign := [name for name in names if name not in own and os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder}: {listing(foreign)} would be overwritten, and tollset did not write it. "
            "Choose another folder"
        )


def write_file(path: Path, write: Writer) -> None:
    write_files(path.parent, {path.name: write})


def write_files(folder: Path, files: Mapping[str, Writer], obsolete: Iterable[str] = ()) -> None:
    """The `obsolete` ones are removed, and then the others replaced in their order."""
    name = next(iter(files))
    prefix = f"{STAGING}{zlib.crc32(os.fsencode(name)):08x}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder, prefix)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=folder) as staging:
            for name, write in files.items():
                with Path(staging, name).open("wb") as file:
                    write(file)
                    file.flush()
                    os.fsync(file.fileno())
            for name in *files, *obsolete:
                # This changes nothing, but fails on Windows if another program has the file open.
                with suppress(FileNotFoundError):
                    os.replace(folder / name, folder / name)
            for name in obsolete:
                (folder / name).unlink(missing_ok=True)
            for name in files:
                os.replace(Path(staging, name), folder / name)
    except (OSError, ValueError) as error:
        held = isinstance(error, PermissionError)
        advice = ". Close the file if another program has it open" if held else ""
        raise InputError(f"{folder / name}: could not be written: {error}{advice}") from error


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Other files of the folder may be being written just now, so their staging must stay."""
    for staging in folder.glob(f"{STAGING}*"):
        with suppress(OSError):
            is_old = time.time() - staging.lstat().st_mtime > ABANDONED_AFTER
            if is_old or staging.name.startswith(prefix):
                shutil.rmtree(staging)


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


# A GeoPackage keeps these names for itself.
RESERVED = "fid", "geom", "geometry"


def _lines(network: Network) -> Shapes:
    if network.coordinates is None:
        raise InputError(f"network {network.name} has no coordinates: give it a file of nodes")
    return network.details.lines(network.coordinates[np.column_stack([network.tail, network.head])])


def _columns(network: Network, links: Columns) -> dict[str, list[Any]]:
    """The result's columns and then the user's, under names that differ in more than case."""
    details, columns = network.details, dict(plain(links))
    for name, values in details.link_columns.items():
        if name != details.roles.get("name"):
            while name.casefold() in (*map(str.casefold, columns), *RESERVED):
                name += "_in_file"
            columns[name] = values
    return columns


def geojson_writer(network: Network, links: Columns) -> Writer:
    """In WGS84, as RFC 7946 requires, unless the network's coordinate system is unknown."""
    lines, columns = _lines(network), _columns(network, links)
    if network.crs:
        lines = Shapes(lines.start, gis.transformed(lines.points, network.crs, WGS84))
    elif not in_degrees(lines.points):
        warnings.warn(
            "GeoJSON should be in degrees, but these coordinates are written as they are: "
            "set the network's crs to have them converted",
            stacklevel=3,
        )
    features = [
        {
            "type": "Feature",
            "geometry": None
            if np.isnan(lines[a]).any()
            else {"type": "LineString", "coordinates": lines[a]},
            "properties": {name: column[a] for name, column in columns.items()},
        }
        for a in range(len(network.link_ids))
    ]
    return json_writer({"type": "FeatureCollection", "features": features}, indent=None)


def geopackage_writer(network: Network, links: Columns) -> Writer:
    """The layer `links`, in the network's own coordinate system."""
    geopandas, shapely, _ = (
        gis.library(n, "GeoPackage") for n in ("geopandas", "shapely", "pyogrio")
    )
    lines, columns = _lines(network), _columns(network, links)
    for name, values in columns.items():
        if any(isinstance(value, str) for value in values):
            columns[name] = [None if value is None else str(value) for value in values]
    shapes = [
        None if np.isnan(lines[a]).any() else shapely.LineString(lines[a])
        for a in range(len(network.link_ids))
    ]
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            frame = geopandas.GeoDataFrame(columns, geometry=shapes, crs=network.crs)
            frame.to_file(draft := Path(scratch, "links.gpkg"), layer="links", engine="pyogrio")
        except RuntimeError as error:
            raise InputError(f"the links cannot be written as a GeoPackage: {error}") from error
        content = draft.read_bytes()
    return lambda file: file.write(content)
