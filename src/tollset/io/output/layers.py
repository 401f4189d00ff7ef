"""Links as GIS layers, with their shapes and the user's own columns."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError
from tollset.io.formats import gis
from tollset.io.formats.gis import WGS84, in_degrees
from tollset.io.output.writers import Columns, Writer, json_writer, plain
from tollset.network.network import Network
from tollset.network.roads import Shapes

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
