"""Public transport as it is observed: today's trips, and costs by OD pair in place of routes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tollset.network.arrays import offsets, owners, place_among
from tollset.network.demand import Demand
from tollset.network.network import Network, connected
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Part, Travellers, by_pair

NO_CLASS: list[Any] = [None]


def public_demands(travellers: Travellers) -> list[Demand]:
    """Of each class, in a study of one period. None unless they are given."""
    if travellers.modes is None or (given := travellers.modes.public_trips) is None:
        return []
    period = travellers.periods[0].name if travellers.periods else None
    return [given[period, name] for name in [c.name for c in travellers.classes] or NO_CLASS]


def with_passengers(network: Network, travellers: Travellers) -> tuple[Network, Travellers]:
    """One period, with the trips of both modes in place of those by car."""
    if not (public := public_demands(travellers)):
        return network, travellers
    if not travellers.classes:
        return connected(replace(network, demand=network.demand.plus(public[0]))), travellers
    cars = (
        c.demand if c.share is None else network.demand.scaled(c.share) for c in travellers.classes
    )
    classes = zip(travellers.classes, cars, public, strict=True)
    both = tuple(replace(c, share=None, demand=car.plus(own)) for c, car, own in classes)
    return network, replace(travellers, classes=both)


def with_public_shares(s: Supernetwork) -> Supernetwork:
    shares = []
    for k, (whole, own) in enumerate(zip(s.demands, public_demands(s.travellers), strict=True)):
        if s.travellers.classes and isinstance(part := s.travellers.classes[k], Part):
            own = part.trips_among(own, own.keys)
        shares.append(np.append(own.volume, 0)[place_among(own.keys, whole.keys)] / whole.volume)
    return replace(s, public_share=np.minimum(np.concatenate(shares), 1))


def with_public_costs(s: Supernetwork, costs: Mapping[Any, float]) -> Supernetwork:
    """A public trip ends where it starts, so that the choice arc of its mode is all its route."""
    graph, names = s.graph, s.pair_names()
    assert graph.exit_arc is not None
    if period := s.index.periods[0]:
        names = [(period, *name) for name in names]
    cost = np.array(by_pair(s.travellers.by_class(costs), names, "public cost"))
    pair, is_public = owners(graph.exit_start), (graph.exit_arc - graph.road_count) % 2 == 1
    # An origin's public sources follow its private ones.
    home = graph.source_node[graph.source_start[1:] - 1][graph.origin[pair]]
    kept = ~is_public | (np.diff(graph.exit_arc, prepend=-1) != 0) & np.isfinite(cost[pair])
    graph = replace(
        graph,
        exit_start=offsets(np.bincount(pair[kept], minlength=graph.pair_count)),
        exit_node=np.where(is_public, home, graph.exit_node)[kept],
        exit_arc=graph.exit_arc[kept],
    )
    return replace(s, graph=graph, public_cost=cost)
