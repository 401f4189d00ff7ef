"""Larger search graphs from a network's own: a layer for each class, and arcs for other choices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tollset.network.arrays import Flags, Ints, offsets, owners
from tollset.network.paths.graph import Graph


def stacked(graphs: Sequence[Graph], permitted: Sequence[Flags]) -> Graph:
    """The graphs side by side, each with its permitted arcs and its own pairs."""
    size = graphs[0].node_count

    def nodes(parts: Sequence[Ints]) -> Ints:
        return np.concatenate([part + k * size for k, part in enumerate(parts)]).astype(np.uint32)

    def starts(name: str) -> Ints:
        return offsets(np.concatenate([np.diff(getattr(graph, name)) for graph in graphs]))

    first_arc = offsets([allowed.sum() for allowed in permitted])
    windows = [(k * size, (k + 1) * size, *first_arc[k : k + 2]) for k in range(len(graphs))]
    return Graph(
        node_count=size * len(graphs),
        tail=nodes([g.tail[allowed] for g, allowed in zip(graphs, permitted, strict=True)]),
        head=nodes([g.head[allowed] for g, allowed in zip(graphs, permitted, strict=True)]),
        source_start=starts("source_start"),
        source_node=nodes([graph.source_node for graph in graphs]),
        pair_start=starts("pair_start"),
        exit_start=starts("exit_start"),
        exit_node=nodes([graph.exit_node for graph in graphs]),
        demand=np.concatenate([graph.demand for graph in graphs]),
        layer=np.repeat(np.array(windows, np.uint64), [g.origin_count for g in graphs], axis=0),
    )


def with_mode_choice(graph: Graph, permitted: Sequence[Flags]) -> Graph:
    """One layer a mode, open to every pair. Pair w leaves layer k by the choice arc 2w + k."""
    both = stacked([graph, graph], permitted)
    origin, pair = np.tile(owners(graph.source_start), 2), np.tile(owners(graph.exit_start), 2)
    arc = both.road_count + 2 * pair + np.repeat([0, 1], len(graph.exit_node))
    by_pair = np.argsort(pair, kind="stable")
    return replace(
        graph,
        node_count=both.node_count,
        tail=both.tail,
        head=both.head,
        source_start=2 * graph.source_start,
        source_node=both.source_node[np.argsort(origin, kind="stable")],
        exit_start=2 * graph.exit_start,
        exit_node=both.exit_node[by_pair],
        exit_arc=arc[by_pair],
        choice_count=2 * graph.pair_count,
    )


def with_trip_arcs(graph: Graph) -> Graph:
    """Pair w ends each trip on the choice arc w."""
    arcs = graph.road_count + owners(graph.exit_start)
    return replace(graph, exit_arc=arcs, choice_count=graph.pair_count)


def with_staying_home(graph: Graph, growth: float) -> Graph:
    """More travellers than trips: the others take an exit at their origin, over no arc at all."""
    home, ends = graph.source_node[graph.source_start[graph.origin]], graph.exit_start[1:]
    assert graph.exit_arc is not None
    return replace(
        graph,
        exit_start=graph.exit_start + np.arange(graph.pair_count + 1),
        exit_node=np.insert(graph.exit_node, ends, home),
        exit_arc=np.insert(graph.exit_arc, ends, -1),
        demand=growth * graph.demand,
    )
