"""What trips spend on the way: totals, skims, and the trips that use chosen links."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.tables import Columns, frame
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints, place_among, totals as summed
from tollset.network.demand import Demand
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.supernetwork.travellers import TARIFFS
from tollset.network.turns import with_ends
from tollset.solvers.certify.answer import Answer
from tollset.solvers.entropy.split import RouteSplit

if TYPE_CHECKING:
    from pandas import DataFrame

MEASURES = "time", "distance", "toll", "cost"
# A share below this is what rounding leaves of a difference.
NO_SHARE = 1e-12


def _on_arcs(answer: Answer) -> dict[str, Floats]:
    """What one traveller spends on each arc. The toll is in money, with any existing one."""
    s, graph, toll = answer.supernetwork, answer.supernetwork.graph, answer.toll_cost
    time, cost = (
        graph.on_arcs(of(answer.flow)) for of in (answer.costs.time, answer.costs.travel_cost)
    )
    layer = np.append(s.arc_class, s.pairs.layer[s.index.choice_pair])
    return {
        "time": time,
        "distance": np.append(s.roads.length[s.arc_road], np.zeros(graph.choice_count)),
        "toll": graph.on_arcs(toll + s.transfers) * s.value_of_time[layer],
        "cost": cost + graph.on_arcs(toll),
    }


def _by_pair(answer: Answer, split: RouteSplit) -> tuple[Ints, Ints, Ints, Ints, Floats]:
    """For each period, layer and pair with trips: the three; each group's row, and its trips.

    Layers that results show as one count as the first of them, and so do the pairs of their bins.
    """
    s = answer.supernetwork
    shape = len(s.index.periods), len(s.index.layers), max(len(s.pairs), 1)
    alike = replace(s.pairs, layer=s.index.first_alike[s.pairs.layer]).keys(
        len(s.network.zones.ids)
    )
    _, first, same = np.unique(alike, return_index=True, return_inverse=True)
    keys = np.ravel_multi_index(
        (split.period, s.index.first_alike[split.layer], same[split.pair]), shape
    )
    keys, row = np.unique(keys, return_inverse=True)
    period, layer, pair = np.unravel_index(keys, shape)
    return period, layer, first[pair], row, split.bushes.trips / s.pairs.unit[split.pair]


def skims(answer: Answer, split: RouteSplit, all_pairs: bool) -> Columns:
    """Means over the routes in use. With `all_pairs`, a pair without trips gets its cheapest."""
    s, values = answer.supernetwork, _on_arcs(answer)
    period, layer, pair, row, trips = _by_pair(answer, split)
    made = summed(row, trips, len(pair))
    found: Columns = {
        "copy": period * len(s.index.layers) + layer,
        "origin": s.pairs.origin[pair],
        "destination": s.pairs.destination[pair],
    }
    found |= {
        name: summed(row, trips * split.bushes.means(value), len(pair)) / made
        for name, value in values.items()
    }
    found["trips"] = made
    if all_pairs:
        first = len(s.index.layers) * np.arange(len(s.index.periods))
        copies = np.add.outer(first, np.unique(s.index.first_alike)).ravel().tolist()
        more = [_without_trips(answer, k, found, values) for k in copies]
        found = {name: np.concatenate([own[name] for own in (found, *more)]) for name in found}
        order = np.lexsort([found[name] for name in ("destination", "origin", "copy")])
        found = {name: column[order] for name, column in found.items()}
    period, layer = np.divmod(found.pop("copy"), len(s.index.layers))
    zones, who = np.array(s.network.zones.ids, object), tables.period_column(s, period)
    ends = {name: zones[found.pop(name)].tolist() for name in ("origin", "destination")}
    who |= {"class": [s.index.layers[k].label for k in layer]} if s.index.labels else {}
    return tables.in_view(answer, who | ends | found)


def skimmed_zones(answer: Answer) -> Ints:
    """All zones if the network declares them, and otherwise the nodes that the demand lists."""
    network, pairs = answer.costs.network, answer.supernetwork.pairs
    if network.zones.ids != network.node_ids:
        return np.arange(len(network.zones.ids))
    listed, closed = np.array(network.details.listed_zones, int), np.flatnonzero(~network.through)
    return np.unique(np.concatenate([pairs.origin, pairs.destination, closed, listed]))


def _without_trips(answer: Answer, copy: int, known: Columns, values: dict[str, Floats]) -> Columns:
    """The cheapest routes of a layer in a period, for the pairs that `known` has no row for."""
    s, zones = answer.supernetwork, skimmed_zones(answer)
    origin, destination = np.repeat(zones, len(zones)), np.tile(zones, len(zones))
    served = (known["origin"] << 32 | known["destination"])[known["copy"] == copy]
    demand = Demand.of(
        origin, destination, (place_among(served, origin << 32 | destination) < 0).astype(float)
    )
    graph = with_ends(s.graph, replace(s.network, demand=demand).graph, s.original_node)
    # Under a cap, a trip may take the class's capped layer too.
    layer = copy % len(s.index.layers)
    capped = np.flatnonzero(
        (s.index.first_alike == layer) & (s.index.of_layers("tariff") == TARIFFS[1])
    )
    first = len(s.original_node) * (copy + np.append(0, capped[:1] - layer))
    graph = replace(
        graph,
        source_start=len(first) * graph.source_start,
        source_node=np.add.outer(graph.source_node, first).ravel().astype(np.uint32),
        exit_start=len(first) * graph.exit_start,
        exit_node=np.add.outer(graph.exit_node, first).ravel().astype(np.uint32),
    )
    cheapest = RouteFinder(graph).search(answer.costs.travel_cost(answer.flow) + answer.toll_cost)
    reached = np.flatnonzero(np.isfinite(cheapest.least))
    routes: Routes = replace(cheapest.trace(reached), graph=replace(graph, loading=None))
    ends = {"origin": demand.origin[reached], "destination": demand.destination[reached]}
    spent = {name: routes.costs(value) for name, value in values.items()}
    return {"copy": np.full(len(reached), copy), **ends, **spent, "trips": np.zeros(len(reached))}


def matrices(answer: Answer, table: Columns) -> tuple[list[Any], dict[str, Floats]]:
    """The zones, and from all skims a matrix for each measure, class and period.

    No route means NaN.
    """
    s, found = answer.supernetwork, {}
    zones = [s.network.zones.ids[z] for z in skimmed_zones(answer)]
    place = {zone: z for z, zone in enumerate(zones)}
    row, column = (
        np.array([place[z] for z in table[end]], int) for end in ("origin", "destination")
    )
    labels = {"class": list(s.index.labels), "period": list(map(str, s.index.periods))}
    given = {key: np.array(table[key], object) for key in labels if key in table}
    for names in product(*(labels[key] for key in given)):
        own = np.ones(len(row), bool)
        for values, name in zip(given.values(), names, strict=True):
            own &= values == name
        for measure in (*MEASURES, "trips"):
            matrix = np.where(np.eye(len(zones)) + (measure == "trips"), 0, np.nan)
            matrix[row[own], column[own]] = np.asarray(table[measure])[own]
            found["_".join([measure, *names])] = matrix
    return zones, found


@dataclass(frozen=True, eq=False)
class SelectLink:
    """The trips that use any of some links. Each counts once, however many of them it uses.

    Attributes:
        pairs: their `flow` by class and OD pair, in vehicles, and its `share` of the pair's trips.
        links: their `flow` on every link, in car equivalents, and its `share` of the link's flow.
        note: how the route flows were chosen.
    """

    pairs: "DataFrame"
    links: "DataFrame"
    note: str

    def __repr__(self) -> str:
        trips = self.pairs["flow"].sum()
        return f"{trips:,.6g} trips of {len(self.pairs):,} OD pairs use these links. {self.note}"


def select_link(answer: Answer, split: RouteSplit, links: Iterable[Any], note: str) -> SelectLink:
    s, network, graph = answer.supernetwork, answer.costs.network, answer.supernetwork.graph
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise InputError(f"links must be a list, such as [{links!r}]")
    chosen = np.isin(s.arc_link, [network.position(link) for link in links])
    bushes = split.bushes
    others = bushes.avoiding(np.append(chosen, np.zeros(graph.choice_count, bool)))
    period, layer, pair, row, trips = _by_pair(answer, split)
    flow = summed(row, trips * (1 - others.trips / bushes.trips), len(pair))
    share = flow / summed(row, trips, len(pair))
    used = share > NO_SHARE
    pairs = (
        tables.period_column(s, period[used])
        | tables.pair_columns(s, pair[used], layer[used])
        | {
            "flow": flow[used],
            "share": share[used],
        }
    )
    periods = slice(None) if answer.period is None else [answer.period]
    whole, avoiding = (
        graph.on_loads(b.on_arcs(b.edge_flows()))[s.index.by_period(s.index.links)[periods]].sum(
            axis=0
        )
        for b in (bushes, others)
    )
    on_links = np.divide(avoiding, whole, out=np.ones(len(whole)), where=whole > 0)
    on_links = np.where(1 - on_links > NO_SHARE, 1 - on_links, 0)
    columns = {k: v for k, v in tables.links(answer).items() if k in ("link", "from", "to", "name")}
    columns |= {"flow": on_links * whole, "share": on_links}
    return SelectLink(
        frame(tables.in_view(answer, pairs), of=answer), frame(columns, "link", answer), note
    )
