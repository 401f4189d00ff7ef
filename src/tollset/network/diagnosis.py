"""Point at what looks wrong with a network."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.errors import listing
from tollset.network.arrays import members
from tollset.network.network import Network
from tollset.network.paths.shortest import RouteFinder


def warnings(network: Network) -> list[str]:
    return [*network.notes, *_shape_warnings(network), *_unit_warnings(network)]


def _shape_warnings(network: Network) -> list[str]:
    count, ids, found = len(network.node_ids), network.node_ids, []
    leaving, entering = (
        np.bincount(ends, minlength=count) > 0 for ends in (network.tail, network.head)
    )
    starts, ends = np.zeros((2, count), bool)
    starts[network.zones.node[members(network.zones.start, np.unique(network.demand.origin))]] = (
        True
    )
    ends[network.graph.exit_node] = True
    dead_ends = {"left": entering & ~leaving & ~ends, "entered": leaving & ~entering & ~starts}
    for fault, nodes in dead_ends.items():
        if names := listing(ids[n] for n in np.flatnonzero(nodes)):
            found.append(f"Dead ends: node {names} cannot be {fault}.")
    roads = sparse.csr_array(
        (np.ones(len(network.tail)), (network.tail, network.head)), (count, count)
    )
    parts, label = connected_components(roads, connection="weak")
    if parts > 1:
        apart = listing(ids[n] for n in np.flatnonzero(label != np.bincount(label).argmax()))
        found.append(
            f"The network has {parts:,} disconnected parts. Outside the largest: node {apart}."
        )
    if (loops := np.flatnonzero(network.tail == network.head)).size:
        found.append(f"Link {listing(network.link_ids[a] for a in loops)} ends where it starts.")
    return found


def _unit_warnings(network: Network) -> list[str]:
    graph, time, found = network.graph, network.delay.free_time, []
    if not graph.pair_count:
        return ["There is no demand to load."]
    cheapest = RouteFinder(graph).search(time)
    trip = float(np.average(cheapest.least, weights=graph.demand))
    if not 0.5 <= trip <= 300:
        found.append(
            f"The average trip takes {trip:.4g} at free flow, which is implausible in minutes. "
            "Check the units of time, length and speed."
        )
    flow = cheapest.trace(np.arange(graph.pair_count)).carrying(graph.demand).loads()
    loaded = (flow > 0) & (time > 0)
    growth = network.delay.time(flow)[loaded] / time[loaded]
    if loaded.any() and np.median(growth) > 20:
        found.append(
            f"On the quickest routes a typical link would take {np.median(growth):.3g} times its "
            "free-flow time. Check that demand and capacity cover the same period and all lanes."
        )
    return found
