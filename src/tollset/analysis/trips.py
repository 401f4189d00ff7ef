"""An equilibrium's sums by OD pair: what trips spend on the way, their skims and their gains."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from tollset.analysis import tables
from tollset.analysis.tables import Columns, frame, trip_labels
from tollset.errors import InputError
from tollset.network.arrays import Floats, Ints, totals
from tollset.network.demand import Demand
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.sums import TRACE, Label, Sums
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import TARIFFS
from tollset.network.turns import with_ends
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.sites import layer_labels
from tollset.solvers.problem import figures

if TYPE_CHECKING:
    from pandas import DataFrame

PAIR = "period", "class", "origin", "destination"
# The constants of two calibrations are the same if they differ by this share, as two solves do.
SAME_CONSTANT = 1e-5


class OtherTravellers(InputError):
    """The costs of two results do not mean the same, so there are no gains between them."""


def prices(answer: Answer) -> dict[str, Floats]:
    """What one traveller spends on each arc. `paid` are the tolls that are set, in money.

    `toll` adds the existing ones to those. `travel` is the cost without them, and `cost` with them.
    """
    s, graph = answer.supernetwork, answer.supernetwork.graph
    money = s.value_of_time[np.append(s.arc_class, s.pairs.layer[s.index.choice_pair])]
    travel, paid = (
        answer.costs.travel_cost(answer.flow) - s.cap_cost,
        answer.state.toll_cost + s.cap_cost,
    )
    return {
        "time": graph.on_arcs(answer.costs.time(answer.flow)),
        "distance": np.append(s.roads.length[s.arc_road], np.zeros(graph.choice_count)),
        "toll": graph.on_arcs(answer.state.toll_cost + s.transfers - s.fare_cost) * money,
        "fare": graph.on_arcs(s.fare_cost) * money,
        "cost": graph.on_arcs(travel + paid),
        "travel": graph.on_arcs(travel),
        "paid": graph.on_arcs(paid) * money,
    }


def travelled(answer: Answer, values: Mapping[str, Floats], likeliest: bool = True) -> Sums:
    """The `trips`, and the means of these values by arc. A row is a group of the likeliest split.

    Where all of a pair's routes give the same, the answer's own routes serve, and take no time.
    """
    s = answer.supernetwork
    if likeliest:
        split = answer.split
        pair, period, layer, loads = split.pair, split.period, split.layer, split.bushes.trips
        means = {name: split.bushes.means(own) for name, own in values.items()}
    else:
        used = answer.state.routes.select(
            (answer.state.routes.flow > 0) & (np.diff(answer.state.routes.start) > 0)
        )
        pair, period, layer, loads = used.pair, s.period_of(used), s.class_of(used), used.flow
        means = {k: np.add.reduceat(own[used.arcs], used.start[:-1]) for k, own in values.items()}
    trips = loads / s.pairs.unit[pair]
    labels = trip_labels(s, pair, period, layer) | {"bin": _bins(s, s.pairs.layer[pair])}
    return Sums(labels, means | {"trips": trips}, dict.fromkeys(means, trips))


def _bins(s: Supernetwork, layer: Ints) -> Label:
    """The classes by number, which tells the bins of a spread apart."""
    return Label(layer, range(max(len(s.travellers.classes), 1)))


def leg_labels(s: Supernetwork) -> dict[str, Label]:
    labels = trip_labels(s, s.leg_pair, s.legs.period, s.legs.layer)
    return {name: labels[name] for name in PAIR} | {"bin": _bins(s, s.legs.layer)}


def legs(answer: Answer) -> Sums:
    """`cost` is with tolls, and under logit choice the logsum. `worth` is its price in money."""
    s, state = answer.supernetwork, answer.state
    trips, worth = s.leg_trips(state.flow), s.value_of_time[s.legs.layer]
    found = {"trips": trips, "cost": figures.leg_costs(state), "worth": worth}
    if s.travellers.responds:
        share = s.legs.trips / s.pairs.trips[s.leg_pair]
        found["surplus"] = figures.surplus(state)[s.leg_pair] * share
    # By these weights, trips × worth × cost stays what the bins of a spread spend together.
    return Sums(leg_labels(s), found, {"cost": trips * worth + TRACE, "worth": trips + TRACE})


def gains(base: Answer, answer: Answer, *further: str) -> Sums:
    """Each leg's trips and cost, before and after, and its `gain` in consumer surplus.

    The rule of half gives that where nothing responds. Otherwise a pair's exact gain is known, and
    each of its legs takes a share of what the rule leaves of it. Without trips in both, it is NaN.
    """
    ours, theirs = (legs(own).aggregate(*PAIR, *further) for own in (base, answer))
    both = ours.only(*ours.figures, suffix="_before").plus(theirs)
    trips = (both["trips_before"] + both["trips"]) / 2
    gain = trips * both["worth"] * (both["cost_before"] - both["cost"])
    if answer.supernetwork.travellers.responds:
        travellers, (code, classes) = answer.supernetwork.travellers, both.labels["class"]
        thetas = travellers.behaviour["thetas"][-1]
        chooses = np.array([thetas[name] > 0 for name in classes])[code]
        period = both.labels["period"]
        pairs = Sums(
            both.labels | {"period": period._replace(code=period.code * ~chooses)}, both.figures
        )
        pair, trips = pairs.groups(*pairs.labels)[0], trips + TRACE
        rest = totals(pair, both["surplus"] - both["surplus_before"] - gain)
        gain += (rest / totals(pair, trips))[pair] * trips
    return both.only("trips_before", "cost_before", "trips", "cost").having(gain=gain)


def require_same_anchor(base: Answer, answer: Answer) -> None:
    ours, theirs = (own.supernetwork.travellers for own in (base, answer))
    for what, own in ours.behaviour.items():
        if own != theirs.behaviour[what]:
            raise OtherTravellers(f"its {what} are not the base's, so gains are unknown.")
    if not ours.responds or base.costs.anchor.mark == answer.costs.anchor.mark:
        return
    one, other = map(_constants, (base, answer))
    both = one.only(*one.figures, suffix="_before").plus(other)
    size = {"given": 0, "elasticity": 0}
    if not all(
        np.allclose(
            both[f"{name}_before"],
            both[name],
            SAME_CONSTANT,
            SAME_CONSTANT * size.get(name, answer.state.scales.trip_cost.max()),
        )
        for name in one.figures
    ):
        raise OtherTravellers(
            "its travellers respond from another base, so gains are unknown. Make the scheme with "
            "study.variant, which keeps the base."
        )


def _constants(answer: Answer) -> Sums:
    """All that was calibrated, by leg. Studies on other roads can have the same."""
    s, anchor = answer.supernetwork, answer.costs.anchor
    index, means = s.index, {}
    if curves := anchor.curves:
        names = "elasticity", "reference_cost", "scale"
        means = {name: getattr(curves, name)[s.leg_pair] for name in names}
    offsets = np.zeros(0) if anchor.offsets is None else anchor.offsets
    offsets = index.vector(index.choices.start + np.arange(len(offsets)), offsets)
    for name, own in ("mode", offsets[index.modes][1::2]), ("time", offsets[index.times]):
        means[name] = own if len(own) else np.zeros(len(s.legs))
    weights = dict.fromkeys(means, s.legs.trips)
    return Sums(leg_labels(s), means | {"given": s.legs.trips}, weights).aggregate(*PAIR)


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
    by_pair = frame(pairs.rows(pairs["share"] > NO_SHARE).columns(), of=answer)
    by_link = frame(columns | {"flow": share * whole, "share": share}, "link", answer)
    return SelectLink(by_pair, by_link, note)
