"""GeoJSON (RFC 7946), which needs no GDAL."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError
from tollset.io.limits import require_table_within
from tollset.io.tables.columns import find_column
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table, as_text, table_of
from tollset.io.tables.text import read_text
from tollset.network.polygons import MALFORMED

WGS84 = "EPSG:4326"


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
