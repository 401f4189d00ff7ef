"""Nodes: their places, where trips start and end, and which of those routes may not cross."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tollset.io.assembly import closures
from tollset.io.assembly.shapes import read_shapes
from tollset.io.formats import gis
from tollset.network.arrays import Flags, Floats, Ints, members, offsets
from tollset.network.demand import Demand, Zones
from tollset.network.network import Network
from tollset.network.paths.shortest import RouteFinder
from tollset.tables import cells
from tollset.tables.options import normal
from tollset.tables.table import Table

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


@dataclass(frozen=True)
class Zoning:
    """`centroids` are those that the files show; `inferred` says that only their ids do."""

    zones: Zones
    declared: bool
    centroids: Flags
    inferred: bool = False


def zoning_of(
    links: Table, ids: list[Hashable], nodes: Nodes | None, zone_of: Mapping[Hashable, Hashable]
) -> Zoning:
    """A zone with a centroid loads its trips there, and any other at all of its nodes."""
    marked, inferred = nodes.centroids if nodes else set(), False
    if marked and zone_of:
        # A centroid without a zone of its own stands for the zone of its number.
        named = {zone for node, zone in zone_of.items() if node in marked}
        zone_of = {node: node for node in ids if node in marked - named} | dict(zone_of)
    elif zone_of and not links.reading.through_zones:
        namesakes = {node for node, zone in zone_of.items() if node == zone}
        if 2 * len(namesakes) < len(ids) and 2 * len(namesakes) > len(set(zone_of.values())):
            marked, inferred = namesakes, True
    centroids = np.array([node in marked for node in ids], bool)
    if not zone_of:
        return Zoning(Zones(ids, np.arange(len(ids) + 1), np.arange(len(ids))), False, centroids)
    members: dict[Hashable, list[int]] = {}
    for n, node in enumerate(ids):
        if node in zone_of:
            members.setdefault(zone_of[node], []).append(n)
    groups = [[n for n in group if centroids[n]] or group for group in members.values()]
    if inferred and sum(map(len, groups)) < len(zone_of) and links.reading.through_zones is None:
        (nodes.table if nodes else links).note(
            "nodes whose id is their zone's count as centroids, so trips start and end at no other "
            "node of those zones. Set through_zones to false if that is right, or else to true."
        )
    zones = Zones(list(members), offsets(list(map(len, groups))), np.concatenate(groups))
    return Zoning(zones, True, centroids, inferred)


def connectors_among(links: Table, tail: Ints, head: Ints, found: Zoning, demand: Demand) -> Flags:
    """The links that only lead trips onto the roads, and that often have no lanes or capacity.

    They are of such a type, or at a centroid, or at an end of trips that has only such links.
    """
    typed = [
        any("connector" in cell.casefold() for cell in own)
        for own in zip(*(links.peek(field) for field in ("type", "facility_type")), strict=True)
    ]
    bare = closures.is_zero(links, "lanes")
    ends = np.zeros(len(found.centroids), bool)
    zones = np.unique(np.append(demand.origin, demand.destination))
    ends[found.zones.node[members(found.zones.start, zones)]] = True
    ends[np.append(tail[~bare], head[~bare])] = False
    ends |= found.centroids & ~found.centroids.all()
    return np.array(typed, bool) | ends[tail] | ends[head]


def with_crossings(network: Network, found: Zoning, links: Table, first: int | None) -> Network:
    """The network with the nodes that routes may not cross. `first` is TNTP's first thru node."""
    choice, ids = links.reading.through_zones, network.node_ids
    barred, rule = found.centroids & ~found.centroids.all(), "all nodes but centroids"
    if first is not None and first > 1:
        barred = np.array([isinstance(node, int) and node < first for node in ids])
        rule = f"nodes from {first} on, by <FIRST THRU NODE>"
    if choice is False:
        ends = np.append(network.demand.origin, network.demand.destination)
        barred[found.zones.node if found.declared else ends] = True
        rule = "all nodes but zones, as set"
    changed = replace(network, through=~barred)
    # Ids alone are no proof: if some trips must cross such a node, it is a junction.
    disproved = found.inferred and choice is None and _served(changed) < _served(network)
    if barred.any() and not choice and not disproved:
        links.ledger.use("through", rule=rule)
        doubtful = choice is None and first is None and found.declared
        doubtful = doubtful and not barred[found.zones.node].all()
    else:
        changed, doubtful = network, choice is None and first is None
        links.ledger.use("through", rule="all nodes" + ", by default" * doubtful)
    by_trips = choice is False and not found.declared
    return replace(
        changed, details=replace(changed.details, doubtful_zones=doubtful, bars_trip_ends=by_trips)
    )


def _served(network: Network) -> int:
    least = RouteFinder(network.graph).search(np.ones(len(network.tail))).least
    return int(np.isfinite(least).sum())
