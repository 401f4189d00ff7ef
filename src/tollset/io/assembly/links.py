"""A network from a table of links, with its nodes and trips."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tollset.errors import InputError, NoDemand, listing
from tollset.io.assembly import closures, shapes, unused
from tollset.io.assembly.directions import OneWay, directional_columns, one_way
from tollset.io.assembly.link_costs import (
    read_capacity,
    read_delay,
    read_fixed_cost,
    settle_units,
    unit_of,
    with_plain_numbers,
)
from tollset.io.assembly.nodes import Nodes, connectors_among, nodes_of, with_crossings, zoning_of
from tollset.io.assembly.turns import read_turns
from tollset.io.formats import gis
from tollset.io.formats.trips import Trips, square_trips
from tollset.network import units
from tollset.network.arrays import Flags, Floats
from tollset.network.diagnosis import implausibilities, unpaid_toll_notes
from tollset.network.network import LINK_FIELDS, NODE_FIELDS, Network, connected
from tollset.network.roads import Details, Uses
from tollset.tables import cells
from tollset.tables.options import LINKS, find_column, normal
from tollset.tables.table import Table
from tollset.tables.text import require_within


@dataclass
class Sources:
    """What a format has read.

    Attributes:
        read_trips: reads the demand, given the zones' ids, or says why there is none.
        dialect: "gmns", "tntp" or nothing, for the rules in which they differ from plain tables.
        first_through: TNTP's first node that routes may cross.
        use_groups: from GMNS's use_group.csv, or the letter of each of AequilibraE's modes.
        zone_of: from GMNS's zone.csv.
    """

    name: str
    links: Table
    nodes: Table | None
    read_trips: Callable[[list[Hashable]], Trips | NoDemand]
    dialect: str = ""
    first_through: int | None = None
    turns: Table | None = None
    use_groups: Mapping[str, str] = field(default_factory=dict)
    zone_of: Mapping[Hashable, Hashable] = field(default_factory=dict)


def assemble(sources: Sources) -> Network:
    reading = sources.links.reading
    sources, crs = _in_one_system(sources)
    nodes = None if sources.nodes is None else nodes_of(sources.nodes, crs)
    links, uses, node_ids = _links_for_traffic(sources, nodes)
    place = {node: n for n, node in enumerate(node_ids)}
    zoning = zoning_of(links.table, node_ids, nodes, _zone_of(sources, nodes, place))
    trips = sources.read_trips(zoning.zones.ids)
    no_demand = str(trips) if isinstance(trips, NoDemand) else None
    if isinstance(trips, NoDemand):
        trips = square_trips([], [], np.zeros((0, 0)), str)
    demand = trips.demand(zoning.zones.ids, reading)

    tail, head = (np.array([place[node] for node in side]) for side in (links.starts, links.ends))
    connectors = connectors_among(links.table, tail, head, zoning, demand)
    kept = ~closures.closed(links.table, connectors, lanes_close=sources.dialect != "tntp")
    if not kept.any():
        raise InputError(f"{links.table.source}: every link is closed")
    links, tail, head = links.select(kept), tail[kept], head[kept]
    table = with_plain_numbers(links.table, ("length", "speed", "free_time"))
    links = replace(links, table=table)
    settle_units(table, crs)

    lines, points = shapes.read_shapes(table), _points(place, nodes)
    against = links.back ^ np.array([cells.code(flag) == "-1" for flag in table.peek("dir_flag")])
    link_shapes = shapes.oriented(lines, against, tail, head, points)
    if link_shapes and crs and not table.has("length") and not table.has("free_time"):
        table = shapes.with_length(table, crs)
    length = table.numbers("length", 0)
    capacity = read_capacity(table, sources.dialect == "gmns", connectors[kept])

    origins = len(np.unique(demand.origin))
    require_within(sources.name, "origins times nodes", origins * len(node_ids))
    all_ids = (
        sources.links.ids("link") if sources.links.has("link") else range(1, len(sources.links) + 1)
    )
    turns, turn_uses = read_turns(links, sources.turns, {*all_ids}, uses)
    network = Network(
        listed_turns=turns,
        uses=replace(uses, turns=turn_uses, elsewhere=sorted(reading.log.lists_of_uses))
        if table.has("uses") or turn_uses
        else None,
        name=sources.name,
        link_ids=links.ids,
        node_ids=node_ids,
        tail=tail,
        head=head,
        delay=read_delay(table, capacity),
        fixed_cost=read_fixed_cost(table, length),
        capacity=np.nan_to_num(capacity, posinf=0),
        length=length,
        zones=zoning.zones,
        demand=demand,
        through=np.ones(len(node_ids), bool),
        coordinates=_known(points, nodes, reading.log.notes),
        details=replace(
            _details(table, links.back, nodes, place),
            trip_columns=unused.trip_columns(trips, zoning.zones.ids),
            shapes=link_shapes,
            crs=crs,
            no_demand=no_demand,
            listed_zones=sorted(reading.log.zones),
        ),
    )
    network = with_crossings(network, zoning, table, sources.first_through)
    network = connected(network, reading.drop_unreachable)
    share = 1 / reading.log.capacities_in_period if "demand" in reading.log.by_period else 1
    comparable = network if share == 1 else replace(network, demand=network.demand.scaled(share))
    doubts = [] if "units" in reading.ignore else implausibilities(comparable)
    doubts += unpaid_toll_notes(network.details.class_tolls)
    details = replace(network.details, account=unused.account_of(reading.log))
    return replace(network, details=details, notes=tuple(dict.fromkeys(reading.log.notes + doubts)))


def _in_one_system(sources: Sources) -> tuple[Sources, str | None]:
    """The coordinate system of lengths and exports alike. Nodes in another are moved into it."""
    links, nodes, asked = sources.links, sources.nodes, sources.links.reading.crs
    if not (links.crs and asked) or links.crs == asked:
        return sources, links.crs or asked or (nodes.crs if nodes else None)
    crs = gis.settled_crs(links.crs, asked)
    links.note(
        f"it is in {links.crs:.40}, and crs is set to {asked:.40}. Its coordinates count as "
        f"{crs:.40}. Leave crs out if the file is right."
    )
    if nodes is not None and nodes.crs == links.crs:
        nodes = replace(nodes, crs=crs)
    return replace(sources, nodes=nodes), crs


def _links_for_traffic(
    sources: Sources, nodes: Nodes | None
) -> tuple[OneWay, Uses, list[Hashable]]:
    """The one-way links that the traffic may use, how uses are written, and all nodes' ids."""
    table = sources.links
    if nodes and table.has("geometry") and not table.has("from") and not table.has("to"):
        table = shapes.with_ends(table, nodes.ids, nodes.coordinates)
    touched = {*table.ids("from"), *table.ids("to")}
    if not len(table):
        raise InputError(f"{table.source}: there are no links")
    require_within(table.source, "links", len(table))
    if not table.has("link"):
        table = table.with_column("link", [str(row + 1) for row in range(len(table))])
        table.ledger.use("link", rule="the row, from 1")
    # A footway's row may be of no use as a road's. But its way back may have uses of its own.
    by_side = any(find_column([name], "uses", table.reading) for name in directional_columns(table))
    both = one_way(table) if by_side else None
    table = closures.with_stated_uses(both.table if both else table)
    if table.reading.uses is not None:
        table.column("uses")
    uses = closures.uses_of(table, sources.use_groups)
    if not (usable := closures.for_traffic(table, uses)).any():
        raise InputError(f"{table.source}: no link is open to the traffic: set uses")
    if both:
        links = replace(both, table=table).select(usable)
    else:
        links = one_way(table.select(np.flatnonzero(usable)))
    _require_mapped_columns(links.table)
    return links, uses, _node_ids(links, nodes, touched)


def _require_mapped_columns(table: Table) -> None:
    names = set(map(normal, table.header))
    for own, name in table.reading.columns.items():
        if own in LINKS and normal(name) not in names:
            raise InputError(f"{table.source}: there is no column '{name}' for {own}")


def _node_ids(links: OneWay, nodes: Nodes | None, touched: set[Hashable]) -> list[Hashable]:
    table, mentioned = links.table, links.starts + links.ends
    found = dict.fromkeys(mentioned)
    if nodes is not None and nodes.zones:
        listed = set(nodes.ids)
        if strays := [node for node in found if node not in listed]:
            cause = f"node {listing(strays)} is not in the table of nodes"
            table.fail(mentioned.index(strays[0]) % len(table), cause)
        if idle := [node for node in nodes.ids if node not in touched]:
            table.note(f"no link touches node {listing(idle)}.")
        return nodes.ids
    spellings: dict[str, Hashable] = {}
    for node in found if any(isinstance(node, str) for node in found) else ():
        if (twin := spellings.setdefault(str(node).casefold().lstrip("0"), node)) != node:
            table.note(f"'{twin}' and '{node}' are different nodes.")
    require_within(table.source, "nodes", len(found))
    return sorted(found, key=lambda node: (isinstance(node, str), node))


def _zone_of(
    sources: Sources, nodes: Nodes | None, place: Mapping[Hashable, int]
) -> Mapping[Hashable, Hashable]:
    """The zones of the nodes' own table, or else those of zone.csv."""
    own, listed = nodes.zones if nodes else {}, sources.zone_of
    if strays := [node for node in listed if node not in place]:
        raise InputError(f"{sources.links.source}: zone.csv has node {listing(strays)}, on no link")
    if nodes and own and any(own.get(node) != zone for node, zone in listed.items()):
        nodes.table.note(
            f"its zones are used, and those of zone.csv differ. List {nodes.table.name_of('zone')} "
            "or zone.csv in ignore."
        )
    return own or listed


def _points(place: Mapping[Hashable, int], nodes: Nodes | None) -> Floats:
    points = np.full((len(place), 2), np.nan)
    for node, point in zip(nodes.ids, nodes.coordinates, strict=True) if nodes else ():
        if node in place:
            points[place[node]] = point
    return points


def _known(points: Floats, nodes: Nodes | None, notes: list[str]) -> Floats | None:
    unplaced = np.isnan(points.sum(axis=1))
    if unplaced.any() and nodes is not None and (np.isfinite(points).any() or not nodes.ids):
        notes.append(f"{unplaced.sum():,} nodes have no coordinates.")
    return None if unplaced.all() else points


def _details(
    table: Table, back: Flags, nodes: Nodes | None, place: Mapping[Hashable, int]
) -> Details:
    """Once every field has taken its column, the rest are the user's own."""
    reading, length_unit = table.reading, unit_of(table, "length")
    table.text("name")
    if table.has("length") and length_unit:
        table.ledger.use("length", unit=length_unit)
    unused.note_links(table, back)
    names = unused.own_names(table, LINK_FIELDS, unused.DESCRIPTIVE)
    node_columns = {}
    if nodes is not None:
        unused.note_topics(nodes.table, unused.NODE_TOPICS)
        row = {node: i for i, node in enumerate(nodes.ids)}
        for j, name in unused.own_names(nodes.table, NODE_FIELDS, ("centroid",)).items():
            values = nodes.table.values_at(j)
            node_columns[name] = [values[row[node]] if node in row else None for node in place]
    return Details(
        link_columns={name: table.values_at(j) for j, name in names.items()},
        node_columns=node_columns,
        roles={r: names[j] for r in unused.DESCRIPTIVE for j in table.find(r)[:1] if j in names},
        class_tolls=unused.class_tolls(table, names),
        time_unit=unit_of(table, "free_time"),
        length_unit=length_unit if length_unit in units.METRES else None,
        toll_factor=reading.toll_factor or 0.0,
        distance_factor=reading.distance_factor or 0.0,
        hours=reading.hours or 1.0,
        period=reading.period,
    )
