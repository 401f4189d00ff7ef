"""networkx graphs in and out, and OSMnx's roads in a graph, a GeoDataFrame or a GeoPackage."""

import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tollset.network.delays import Mixed, delay_columns
from tollset.network.network import Network
from tollset.network.units import METRES
from tollset.tables import cells
from tollset.tables.options import Reading
from tollset.tables.table import Table, as_text, table_of
from tollset.typed import typed

# Veh/h a lane, for OpenStreetMap roads, which have no capacity.
LANE_CAPACITY = 900.0
# OpenStreetMap's values of `highway` for ways that cars may not use.
NOT_ROADS = {
    *("footway", "cycleway", "path", "steps", "pedestrian", "bridleway", "corridor", "platform"),
    *("elevator", "busway", "bus_guideway", "construction", "proposed"),
}
ROADS = re.compile("motorway|trunk|primary|secondary|tertiary|residential|unclassified|service")
ONE_WAY = {"true", "yes", "1", "-1"}


def is_osmnx(table: Table) -> bool:
    """Other networks have a column highway too, with flags or numbers of roads."""
    kinds = set(table.peek("highway")) if table.place == "edge" or table.has("maxspeed") else ()
    return table.has("osmid") or any(ROADS.search(kind) or kind in NOT_ROADS for kind in kinds)


def completed(table: Table) -> Table:
    """OSMnx has metres, km/h and seconds, lists on merged edges, and lanes for both directions."""
    reading = table.reading
    reading.presume("m", "km/h")
    reading.capacity_per_lane = bool(reading.capacity_per_lane)
    ways = [set(re.findall(r"\w+", text)) - cells.MISSING for text in table.peek("highway")]
    uses = [";".join(sorted(own)) if own <= NOT_ROADS else "" for own in ways]
    table = _filled(table, "uses", uses, "highway", "allowed_uses")
    times = [
        as_text(min(own) / 60) if (own := _tagged(t)) else "" for t in table.peek("travel_time")
    ]
    table = _filled(table, "free_time", times, "travel_time")
    table = _filled(table, "speed", list(map(_speed, table.peek("maxspeed"))), "maxspeed")
    lanes = [
        max(min(_tagged(text), default=1) / (1 if flag.casefold() in ONE_WAY else 2), 1)
        for text, flag in zip(table.peek("lanes"), table.peek("oneway"), strict=True)
    ]
    lacking = [
        text in cells.MISSING and not use
        for text, use in zip(table.peek("capacity"), uses, strict=True)
    ]
    if any(lacking) and "capacity" not in {*reading.columns, *reading.defaults}:
        reading.log.notes.append(
            f"{sum(lacking):,} edges have no capacity and get {LANE_CAPACITY:g} a lane. Give them "
            "one, or set it in defaults."
        )
        table = _filled(table, "capacity", [as_text(LANE_CAPACITY * n) for n in lanes], "lanes")
    return table


def _filled(table: Table, field: str, values: list[str], source: str, name: str = "") -> Table:
    """With these values where a field is blank, unless the user has settled it."""
    if not any(values) or (
        field != "speed" and field in {*table.reading.columns, *table.reading.defaults}
    ):
        return table
    if found := table.find(field):
        own = zip(table.cells(found[0]), values, strict=True)
        return table.with_cells(
            found[0], [new if old in cells.MISSING else old for old, new in own]
        )
    origin = tuple(k for j in table.find(source) for k in table.origins[j] if field == "free_time")
    return table.with_column(name or field, values, origin)


def _speed(text: str) -> str:
    factor = METRES["mi"] / METRES["km"] if "mph" in text else 1
    return as_text(min(own) * factor) if (own := _tagged(text)) else ""


def _tagged(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]


def graph_tables(graph: Any, reading: Reading) -> tuple[Table, Table]:
    """Tables of links and nodes. An undirected edge is a link in each direction."""
    edges = [(u, v, dict(data)) for u, v, data in graph.edges(data=True)]
    if any("link" in data for _, _, data in edges):
        edges.sort(key=lambda edge: edge[2].get("position", 0))
    links = [
        ((u, v), data | {"from": u, "to": v, "directed": graph.is_directed()})
        for u, v, data in edges
    ]
    nodes = [(node, data | {"node": node}) for node, data in graph.nodes(data=True)]
    table = _table(links, reading, "edge", "from")
    if table.has("link") and len(set(table.peek("link"))) < len(table):
        # GraphML keeps a multigraph's edge keys as the attribute id.
        table = table.renamed(
            {j: "edge_key" for j in table.find("link") if table.header[j] == "id"}
        )
    reading.crs = reading.crs or graph.graph.get("crs")
    return table, _table(nodes, reading, "node", "node")


def _table(
    records: list[tuple[Any, dict[Any, Any]]], reading: Reading, place: str, key: str
) -> Table:
    names = list(dict.fromkeys([key, *(n for _, data in records for n in data)]))
    rows = [(label, [_cell(data.get(name)) for name in names]) for label, data in records]
    return table_of("the graph", list(map(str, names)), rows, reading, place=place)


def _cell(value: Any) -> str:
    return "NaN" if isinstance(value, float) and np.isnan(value) else as_text(value)


def to_graph(network: Network, link_columns: Mapping[str, Any]) -> Any:
    """A MultiDiGraph whose edge keys are the link ids."""
    import networkx as nx

    graph = nx.MultiDiGraph(name=network.name, **({"crs": network.crs} if network.crs else {}))
    graph.add_nodes_from(network.node_ids)
    if network.coordinates is not None:
        for node, (x, y) in zip(network.node_ids, network.coordinates.tolist(), strict=True):
            graph.nodes[node].update(x=x, y=y)
    if network.zones.ids != network.node_ids:
        for z, zone in enumerate(network.zones.ids):
            for node in network.zones.node[slice(*network.zones.start[z : z + 2])]:
                graph.nodes[network.node_ids[node]]["zone"] = zone
    columns = {
        name: np.asarray(v).tolist() if isinstance(v, np.ndarray) else v
        for name, v in link_columns.items()
    }
    for a, ends in enumerate(zip(*network.ends(), network.link_ids, strict=True)):
        graph.add_edge(
            *ends, position=a, **{n: v[a] for n, v in columns.items() if n not in ("from", "to")}
        )
    return graph


@typed
def to_networkx(network: Network) -> Any:
    """A MultiDiGraph with each link's id, length, capacity and delay parameters.

    Args:
        network: any network. Its demand is not part of the graph.

    >>> tollset.to_networkx(tollset.example("braess")).number_of_edges()
    5
    """
    delay = network.delay
    if isinstance(delay, Mixed):
        columns = {"free_time": delay.free_time, **delay_columns(delay)}
    else:
        columns = {field.name: getattr(delay, field.name).T for field in fields(delay)}
    columns |= {"link": network.link_ids, "length": network.length, "capacity": network.capacity}
    columns |= {role: texts for role in ("name", "type") if (texts := network.details.texts(role))}
    return to_graph(network, columns | {"fixed_cost": network.fixed_cost})
