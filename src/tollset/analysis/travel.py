"""What trips spend on the way: totals, skims, and the trips that use chosen links."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.tables import Columns, frame
from tollset.analysis.trips import prices, travelled
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints
from tollset.network.demand import Demand
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.sums import TRACE, Label, Sums
from tollset.network.supernetwork.travellers import TARIFFS
from tollset.network.turns import with_ends
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.sites import layer_labels

if TYPE_CHECKING:
    from pandas import DataFrame

MEASURES = "time", "distance", "toll", "fare", "cost"
TRIP = "period", "mode", "class", "origin", "destination"
# A share below this is what rounding leaves of a difference.
NO_SHARE = 1e-12


def skims(answer: Answer, all_pairs: bool) -> Sums:
    """Means over the routes in use. With `all_pairs`, a pair without trips gets its cheapest."""
    s, every = answer.supernetwork, prices(answer)
    values = {name: every[name] for name in MEASURES if name != "fare" or s.fare is not None}
    found = travelled(answer, values).aggregate(*TRIP)
    if all_pairs:
        copies = product(range(len(s.index.periods)), np.unique(s.index.first_alike).tolist())
        found = found.stacked(*(_cheapest(answer, p, layer, values) for p, layer in copies))
    return found.aggregate(*TRIP, **answer.view)


def skimmed_zones(answer: Answer) -> Ints:
    """All zones if the network declares them, and otherwise the nodes that the demand lists."""
    network, pairs = answer.costs.network, answer.supernetwork.pairs
    if network.zones.ids != network.node_ids:
        return np.arange(len(network.zones.ids))
    listed, closed = np.array(network.details.listed_zones, int), np.flatnonzero(~network.through)
    return np.unique(np.concatenate([pairs.origin, pairs.destination, closed, listed]))


def _cheapest(answer: Answer, period: int, layer: int, values: dict[str, Floats]) -> Sums:
    """The cheapest routes of a layer between all zones. They weigh nothing beside any trips."""
    s, zones = answer.supernetwork, skimmed_zones(answer)
    origin, destination = np.repeat(zones, len(zones)), np.tile(zones, len(zones))
    demand = Demand.of(origin, destination, np.ones(len(origin)))
    graph = with_ends(s.graph, replace(s.network, demand=demand).graph, s.original_node)
    # Under a cap, a trip may take the class's capped layer too.
    is_capped = (s.index.first_alike == layer) & (s.index.of_layers("tariff") == TARIFFS[1])
    copies = period * len(s.index.layers) + np.append(layer, np.flatnonzero(is_capped)[:1])
    first = len(s.original_node) * copies
    graph = replace(
        graph,
        source_start=len(first) * graph.source_start,
        source_node=np.add.outer(graph.source_node, first).ravel().astype(np.uint32),
        exit_start=len(first) * graph.exit_start,
        exit_node=np.add.outer(graph.exit_node, first).ravel().astype(np.uint32),
    )
    cheapest = RouteFinder(graph).search(
        answer.costs.travel_cost(answer.flow) + answer.state.toll_cost
    )
    reached = np.flatnonzero(np.isfinite(cheapest.least))
    routes: Routes = replace(cheapest.trace(reached), graph=replace(graph, loading=None))
    labels = layer_labels(s, np.full(len(reached), period), np.full(len(reached), layer))
    for end in "origin", "destination":
        labels[end] = Label(getattr(demand, end)[reached], s.network.zones.ids)
    spent = {name: routes.costs(value) for name, value in values.items()}
    return Sums(labels, spent, dict.fromkeys(spent, np.full(len(reached), TRACE)))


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
        for measure in (name for name in (*MEASURES, "trips") if name in table):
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


def select_link(answer: Answer, links: Iterable[Any], note: str) -> SelectLink:
    s, network, graph = answer.supernetwork, answer.costs.network, answer.supernetwork.graph
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise InputError(f"links must be a list, such as [{links!r}]")
    chosen = np.isin(s.arc_link, [network.position(link) for link in links])
    bushes, groups = answer.split.bushes, travelled(answer, {})
    others = bushes.avoiding(np.append(chosen, np.zeros(graph.choice_count, bool)))
    groups = groups.having(flow=groups["trips"] * (1 - others.trips / bushes.trips))
    pairs = groups.aggregate(*TRIP, **answer.view)
    pairs = pairs.only("flow").having(share=pairs["flow"] / pairs["trips"])
    places = s.index.by_period(s.index.links)[answer.periods]
    whole, avoiding = (
        graph.on_loads(b.on_arcs(b.edge_flows()))[places].sum(axis=0) for b in (bushes, others)
    )
    share = 1 - np.divide(avoiding, whole, out=np.ones(len(whole)), where=whole > 0)
    share[share <= NO_SHARE] = 0
    columns = {k: v for k, v in tables.links(answer).items() if k in ("link", "from", "to", "name")}
    return SelectLink(
        frame(pairs.rows(pairs["share"] > NO_SHARE).columns(), of=answer),
        frame(columns | {"flow": share * whole, "share": share}, "link", answer),
        note,
    )
