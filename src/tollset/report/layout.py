"""Where to draw each node."""

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.network import Network

MOST_FOR_SPRINGS = 1500


def positions(network: Network) -> Floats:
    """The coordinates, in equal units both ways; or a layout where there are none."""
    points = _layout(network) if network.coordinates is None else network.coordinates.copy()
    for _ in range(len(points)):
        # A node without coordinates goes next to a neighbour that has them.
        placed = np.isfinite(points.sum(axis=1))
        ends = np.append(network.tail, network.head), np.append(network.head, network.tail)
        if not (reach := placed[ends[0]] & ~placed[ends[1]]).any():
            break
        points[ends[1][reach]] = points[ends[0][reach]]
    points = np.where(np.isnan(points), np.nanmean(points, axis=0), points)
    x, y = points.T
    in_degrees = abs(x).max() <= 180 and abs(y).max() <= 85 and np.ptp(points, axis=0).max() < 2
    return points * [np.cos(np.radians(y.mean())), 1] if in_degrees else points


def _layout(network: Network) -> Floats:
    import networkx as nx

    graph = nx.Graph(zip(network.tail.tolist(), network.head.tolist(), strict=True))
    graph.add_nodes_from(range(len(network.node_ids)))
    large = len(graph) > MOST_FOR_SPRINGS
    found = nx.spectral_layout(graph) if large else nx.kamada_kawai_layout(graph)
    return 10 * np.array([found[node] for node in range(len(graph))])


def segments(network: Network) -> Floats:
    """Each link's two ends."""
    return positions(network)[np.column_stack([network.tail, network.head])]


def lanes(network: Network) -> Floats:
    """0 for the first link between two nodes in one direction, 1 for the next, and so on."""
    seen: dict[tuple[int, int], int] = {}
    found = []
    for ends in zip(network.tail.tolist(), network.head.tolist(), strict=True):
        seen[ends] = seen.get(ends, -1) + 1
        found.append(seen[ends])
    return np.array(found, float)
