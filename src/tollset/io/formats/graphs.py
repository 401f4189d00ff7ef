"""networkx graphs in and out, OSMnx's multigraphs included."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table, as_text, table_of
from tollset.network.delay_columns import delay_columns
from tollset.network.delays import Mixed
from tollset.network.network import Network
from tollset.typed import typed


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
