"""GIS layers: GeoJSON (RFC 7946) as it is, and GeoPackage and the like through pyogrio."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.formats.content import HEAD_BYTES, format_of
from tollset.network.arrays import Floats
from tollset.network.network import MALFORMED
from tollset.tables.options import ALIASES, SHEETS, Reading, find_column, normal
from tollset.tables.table import Table, as_text, frame_table, table_of
from tollset.tables.text import read_text, require_table_within

WGS84 = "EPSG:4326"
# A Shapefile keeps this many characters of a column's name.
NAME_LENGTH = 10
SHAPES = {"Line": "links", "Point": "nodes", "Polygon": "polygons"}
# Further names of GMNS and its dialects that the reader knows.
OTHER_NAMES = "restricted_turn_nodes", "non_uturn_flag", "geometry_id", "travel_time"


def read_document(path: Path, reading: Reading) -> dict[str, Any]:
    try:
        text = read_text(path, reading)
        require_table_within(path, "rows", text.count("{") // 3, text.count(","))
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except RecursionError as error:
        raise InputError(f"{path}: nested too deeply to be GeoJSON") from error
    if not isinstance(document, dict):
        raise InputError(f"{path}: not GeoJSON")
    return document


def crs_of(document: dict[str, Any], points: Any) -> str | None:
    """WGS84 by the standard, unless the file names another system or its points cannot be."""
    if "crs" in document and (code := re.search(r"EPSG:[\d.]*:?(\d{4,})", str(document["crs"]))):
        return f"EPSG:{code[1]}"
    return WGS84 if len(points) and in_degrees(points) else None


def in_degrees(points: Any) -> bool:
    return not (abs(np.array(points, float).reshape(-1, 2)) > [180, 90]).any()


def read_features(path: Path, reading: Reading) -> Table:
    """A row for each feature: its properties, its id and its geometry as well-known text."""
    document = read_document(path, reading)
    if not isinstance(features := document.get("features"), list):
        raise InputError(f"{path}: this JSON is not a GeoJSON FeatureCollection")
    import shapely.geometry

    records, shapes = [], []
    for number, feature in enumerate(features, 1):
        try:
            record = dict(feature.get("properties") or {})
            shape = shapely.geometry.shape(feature["geometry"]) if feature.get("geometry") else None
        except (shapely.errors.ShapelyError, *MALFORMED) as error:
            raise InputError(f"{path}, feature {number}: not a GeoJSON feature") from error
        # Programs number lines for their own ends, but a point's id is its node's.
        is_point = isinstance(shape, shapely.Point)
        if is_point and "id" in feature and not find_column(list(record), "node", reading):
            record["id"] = feature["id"]
        records.append((record | {"geometry": shape.wkt}) if shape else record)
        shapes.append(shape)
    header = list(dict.fromkeys(name for record in records for name in record))
    rows = [(n, [as_text(r.get(name)) for name in header]) for n, r in enumerate(records, 1)]
    texts = frozenset(name for r in records for name, cell in r.items() if isinstance(cell, str))
    crs = crs_of(document, shapely.get_coordinates(shapes))
    return table_of(str(path), header, rows, reading, place="feature", texts=texts, crs=crs)


def library(name: str, needed_for: object) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"{needed_for}: this needs {name}: install tollset with the extra gis"
        ) from error


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        # GDAL and Arrow raise many kinds of error.
        raise InputError(f"{path}: not a readable GIS file: {error}") from error


def _is_parquet(path: Path) -> bool:
    """Also refuses the files that would have GDAL fetch other files, or run its commands."""
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if re.search(rb"(?i)<OGR(VRT|WFS)DataSource|<WFS_Capabilities|gdal_streamed_alg", head):
        raise InputError(f"{path}: this file only points to other data: save the layer itself")
    return head.startswith(b"PAR1")


def layer_roles(path: Path) -> dict[str, str | None]:
    """Each layer's role: by its name, or else by its shapes if no other layer has that name."""
    with _reading(path):
        layers = [] if _is_parquet(path) else library("pyogrio", path).list_layers(path).tolist()
    role = {name: role for role, names in SHEETS.items() for name in names}
    named = {name: role.get(normal(name)) for name, _ in layers}
    by_shape = {word: own for word, own in SHAPES.items() if own not in named.values()}
    return {
        name: named[name] or next((own for w, own in by_shape.items() if w in (shape or "")), None)
        for name, shape in layers
    }


def _layer(path: Path, role: str, wanted: str | None, reading: Reading) -> tuple[Any, str]:
    """The layer for a role, and what to call it."""
    roles = layer_roles(path)
    with _reading(path):
        if not roles:
            stated = library("pyarrow.parquet", path).read_metadata(path)
            require_table_within(path, role, stated.num_rows, stated.num_rows * stated.num_columns)
            shaped = b"geo" in (stated.metadata or {})
            return library("geopandas" if shaped else "pandas", path).read_parquet(path), str(path)
        fitting = [name for name, own in roles.items() if own == role or len(roles) == 1]
        if wanted not in roles and (wanted or len(fitting) != 1):
            advice = "set layer to one" if role == "links" else f"name one of them '{role}'"
            raise InputError(f"{path}: which of {listing(roles, 20)} holds the {role}? {advice}")
        name, pyogrio = wanted or fitting[0], library("pyogrio", path)
        library("geopandas", path)
        info = pyogrio.read_info(path, name, force_feature_count=True)
        require_table_within(path, role, info["features"], info["features"] * len(info["fields"]))
        frame = pyogrio.read_dataframe(path, name, encoding=reading.encoding, fid_as_index=True)
        # A GeoPackage keeps a column of unique ids as its key.
        key = info.get("fid_column")
        frame = frame.rename_axis(key if key not in ("", "fid") else None)
        return frame, f"{path}, layer {name}" if len(roles) > 1 else str(path)


def read_layer(path: Path, reading: Reading, role: str) -> Table:
    frame, source = _layer(path, role, reading.layer if role == "links" else None, reading)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    table = frame_table(frame.set_axis(range(1, len(frame) + 1)), reading, source, "feature")
    is_cut = max(map(len, table.header), default=0) == NAME_LENGTH
    return _with_full_names(table) if is_cut else table


def _with_full_names(table: Table) -> Table:
    """Restore the names that a Shapefile has cut, where that is clear."""
    reading, names = table.reading, {}
    known = [*reading.columns.values(), *" ".join(ALIASES.values()).split(), *OTHER_NAMES]
    directed = [name + side for side in ("_ab", "_ba") for name in known]
    for j, cut in enumerate(table.header):
        fits = [name for name in known + directed if name.casefold().startswith(cut.casefold())]
        # Names that are cut alike get a number in place of their last characters.
        has_twin = any(
            other[:-1] == f"{cut[:-2]}_" and other[-1].isdigit() for other in table.header
        )
        if len(cut) < NAME_LENGTH or not fits or len(fits[0]) == NAME_LENGTH:
            continue
        if has_twin and fits[0] not in reading.columns.values():
            table.note(f"{cut} is one of several names that were cut alike: name it in `columns`.")
            continue
        names[j] = fits[0]
        if cut.casefold() == "free_flow_" and not (
            table.has("speed") or fits[0] in reading.columns.values()
        ):
            table.note(f"{cut} counts as a time. If it is a speed, name it in `columns`.")
    return table.renamed(names)


def read_polygons(path: Path, crs: str | None) -> Any:
    """A file's polygons in this coordinate system, as `Network.nodes_within` takes them."""
    reading = Reading()
    if format_of(path) == "gis":
        return _layer(path, "polygons", None, reading)[0]
    document = read_document(path, reading)
    if crs in (None, crs_of(document, [(0, 0)])):
        return document
    frame = _layer(path, "polygons", None, reading)[0]
    # Coordinates that cannot be degrees must already be the network's own.
    return frame if "crs" in document or in_degrees(frame.total_bounds) else document


def transformed(points: Floats, source: str, target: str) -> Floats:
    if source == target:
        return points
    import pyproj

    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"no way leads from {source:.40} to {target:.40}: {error}") from error
    moved = np.column_stack(transformer.transform(*points.T))
    return np.where(np.isfinite(moved), moved, np.nan)


def settled_crs(own: str, asked: str) -> str:
    """The option overrules a layer's own system, unless only one of the two is in degrees."""
    import pyproj

    try:
        stated, wanted = pyproj.CRS(own), pyproj.CRS(asked)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"crs: {error}") from error
    return own if stated == wanted or stated.is_geographic != wanted.is_geographic else asked
