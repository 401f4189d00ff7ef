"""The steps that make a day: a copy of the graph for each period, and a choice among the copies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, members, offsets, owners, selection, totals
from tollset.network.delays import over_hours
from tollset.network.network import Network
from tollset.network.supernetwork.layers import beside
from tollset.network.supernetwork.supernetwork import Pairs, Supernetwork
from tollset.network.supernetwork.travellers import Period, Travellers


def alone(network: Network, travellers: Travellers, period: Period) -> tuple[Network, Travellers]:
    """One period as a study of its own, whose flows are those of all its hours."""
    given, factor, own = period.demand or {}, period.hours * period.scale, period.network or network
    trips = given[None] if None in given else network.demand.scaled(factor)
    usual = {
        c.name: c.demand.scaled(factor) if c.share is None else trips.scaled(c.share)
        for c in travellers.classes
    }
    classes = [replace(c, share=None, demand=(usual | given)[c.name]) for c in travellers.classes]
    delay, capacity = over_hours(own.delay, period.hours), period.hours * own.capacity
    return replace(own, delay=delay, capacity=capacity, demand=trips), replace(
        travellers,
        classes=tuple(classes),
        periods=(period,),
        time_choice=None,
        closed=[*travellers.closed, *period.closed],
    )


def with_periods(s: Supernetwork, parts: Sequence[Supernetwork]) -> Supernetwork:
    """The supernetworks of the periods side by side, in place of the graph of `s`."""
    first, graphs = parts[0], [part.graph for part in parts]
    first_pair = offsets([len(part.pairs) for part in parts])
    pairs = Pairs(*map(np.concatenate, zip(*(vars(p.pairs).values() for p in parts), strict=True)))
    choices = [part.index.choice_pair + n for part, n in zip(parts, first_pair, strict=False)]
    index = replace(
        first.index,
        periods=tuple(part.index.periods[0] for part in parts),
        choice_pair=np.concatenate(choices),
    )
    loading = None
    if any(graph.loading is not None for graph in graphs):
        own_choices = np.split(np.r_[index.choices], np.cumsum(list(map(len, choices))))
        placed = [
            graph.arc_loads @ selection(np.append(index.in_period(p), own_choices[p]), len(index))
            for p, graph in enumerate(graphs)
        ]
        rows = list(zip(placed, (graph.road_count for graph in graphs), strict=True))
        loading = sparse.vstack([m[:n] for m, n in rows] + [m[n:] for m, n in rows], format="csr")

    def by_place(name: str) -> Floats:
        return np.hstack([np.broadcast_to(getattr(p, name), p.index.by_layer.shape) for p in parts])

    def by_leg(name: str) -> Floats | None:
        own = [getattr(part, name) for part in parts]
        return None if own[0] is None else np.concatenate(own)

    return replace(
        s,
        public_share=by_leg("public_share"),
        public_cost=by_leg("public_cost"),
        graph=beside(graphs, loading),
        index=replace(index, modes=index.choices),
        pairs=replace(pairs, period=owners(first_pair)),
        demands=[demand for part in parts for demand in part.demands],
        arc_link=np.concatenate([part.arc_link for part in parts]),
        arc_class=np.concatenate([part.arc_class for part in parts]),
        original_node=first.original_node,
        penalties=by_place("penalties"),
        existing_tolls=by_place("existing_tolls"),
        parts=tuple(parts),
    )


def with_time_choice(s: Supernetwork, chooses: Flags) -> Supernetwork:
    """The pairs of the classes that choose become one for the whole day, open to every period.

    What was a pair is now a leg of one. Each trip on a leg adds to a choice load of that leg.
    """
    legs, zones = s.pairs, len(s.network.zones.ids)
    s = s.with_choice_of_each_pair("times")
    old, merged = s.graph, replace(legs, period=np.where(chooses[legs.layer], -1, legs.period))
    keys, first, pair = np.unique(merged.keys(zones), return_index=True, return_inverse=True)
    pairs = replace(merged[first], trips=totals(pair, legs.trips, len(first)))
    origin = np.unique(keys // zones, return_inverse=True)[1]
    # Each old origin lends its sources to the one that its pairs now have.
    joins = origin[pair[old.pair_start[:-1]]]
    sources = members(old.source_start, np.argsort(joins, kind="stable"))
    exits = members(old.exit_start, np.argsort(pair, kind="stable"))
    assert old.exit_arc is not None
    graph = replace(
        old,
        source_start=offsets(np.bincount(joins[owners(old.source_start)])),
        source_node=old.source_node[sources],
        pair_start=offsets(np.bincount(origin)),
        exit_start=offsets(np.bincount(pair[owners(old.exit_start)])),
        exit_node=old.exit_node[exits],
        exit_arc=old.exit_arc[exits],
        demand=pairs.loads,
    )
    index = replace(s.index, choice_pair=pair[s.index.choice_pair])
    return replace(s, graph=graph, index=index, pairs=pairs, by_period=(legs, pair))
