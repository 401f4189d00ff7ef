"""A table of nodes: their places, their zones, and which of them are centroids."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from tollset.io.assembly.shapes import read_shapes
from tollset.io.formats import gis
from tollset.io.tables import cells
from tollset.io.tables.columns import normal
from tollset.io.tables.table import Table
from tollset.network.arrays import Floats

NO_ZONE = {0, *cells.MISSING}


@dataclass(frozen=True)
class Nodes:
    """`zones` has the zone of each node that is in one. If none is, each node is its own zone."""

    table: Table
    ids: list[Hashable]
    coordinates: Floats
    zones: dict[Hashable, Hashable]
    centroids: set[Hashable]


def nodes_of(table: Table, crs: str | None) -> Nodes:
    """Points in another coordinate system than `crs` are moved into it."""
    ids = table.ids("node")
    require_unique(table, ids, "node")
    # A layer's columns x and y may be in another system than its points.
    if table.has("geometry") and (table.crs or not (table.has("x") and table.has("y"))):
        shapes = read_shapes(table)
        points = np.array([s[0] if len(s) else (np.nan, np.nan) for s in shapes]).reshape(-1, 2)
    else:
        points = np.column_stack([_coordinate(table, axis) for axis in "xy"])
    if crs and table.crs:
        points = gis.transformed(points, table.crs, crs)
    zones = table.ids("zone", optional=True) if table.has("zone") else []
    in_zones = {node: zone for node, zone in zip(ids, zones, strict=False) if zone not in NO_ZONE}
    marked = {node for node, is_one in zip(ids, _centroids(table), strict=True) if is_one}
    return Nodes(table, ids, points, in_zones, marked)


def _centroids(table: Table) -> list[bool]:
    texts = table.peek("centroid")
    if any(found := ["centroid" in text.casefold() for text in texts]):
        table.column("centroid")
    elif normal(table.name_of("centroid")) != "nodetype":
        return list(table.flags("centroid", default=False))
    return found


def _coordinate(table: Table, axis: str) -> Floats:
    given = np.flatnonzero([text not in cells.MISSING for text in table.text(axis)])
    values = np.full(len(table), np.nan)
    if len(given):
        values[given] = table.select(given).numbers(axis, signed=True)
    return values


def require_unique(table: Table, ids: list[Hashable], what: str, advice: str = "") -> None:
    first: dict[Hashable, int] = {}
    for row, name in enumerate(ids):
        if first.setdefault(name, row) != row:
            table.fail(
                row, f"{what} {name} is already on {table.place} {table.lines[first[name]]}{advice}"
            )
