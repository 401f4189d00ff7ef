"""A network with its travellers: the graph that the drivers search, and what its loads mean.

Every choice that a traveller makes is an arc with a cost of its own, so every model is a Wardrop
equilibrium of one graph (Sheffi 1985, Urban Transportation Networks). Drivers see one vector of
loads and one of tolls, and `index.py` says what stands where.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from tollset.errors import InputError, listing
from tollset.labels import Labels
from tollset.network.arrays import Flags, Floats, Ints, Keys, owners, place_among, selection
from tollset.network.demand import Demand
from tollset.network.network import Network, side_by_side
from tollset.network.paths.routes import Graph, Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.roads import LinkId
from tollset.network.supernetwork.choices import DemandCurves, Entropy
from tollset.network.supernetwork.index import Departure, Index, TollPoints
from tollset.network.supernetwork.travellers import (
    ALL_DAY,
    MOST_LAYERS,
    MOST_PERIODS,
    TARIFFS,
    Supply,
    Travellers,
)


@dataclass(frozen=True)
class Pairs:
    """The travellers' OD pairs, by period and then by class.

    `unit` is the load that one trip makes. Those who choose their `period` have -1 for it.
    """

    period: Ints
    layer: Ints
    origin: Ints
    destination: Ints
    trips: Floats
    unit: Floats

    @classmethod
    def of(cls, demands: Sequence[Demand], units: Sequence[float]) -> "Pairs":
        layer = np.repeat(np.arange(len(demands)), list(map(len, demands)))
        origin, destination, trips = (
            np.concatenate([getattr(demand, name) for demand in demands])
            for name in ("origin", "destination", "volume")
        )
        return cls(0 * layer, layer, origin, destination, trips, np.array(units, float)[layer])

    @property
    def loads(self) -> Floats:
        return self.trips * self.unit

    def __len__(self) -> int:
        return len(self.layer)

    def __getitem__(self, chosen: Ints) -> "Pairs":
        return Pairs(*(column[chosen] for column in vars(self).values()))

    def keys(self, zones: int) -> Ints:
        """Numbers that tell the pairs apart, and rise in their order."""
        labels = self.period + 1, self.layer, self.origin, self.destination
        return np.asarray(
            np.ravel_multi_index(labels, (MOST_PERIODS + 1, MOST_LAYERS, zones, zones))
        )


@dataclass(frozen=True, eq=False)
class Supernetwork:
    """What the steps of `steps.py` have made of a network. Each step sets its own fields.

    Attributes:
        travellers, listed, added: what the steps were made from, to store or to build them again.
        pairs: those of the graph.
        demands: each class's trips in each period; one class where there are none.
        parts: the supernetwork of each period alone, up to its choice of modes.
        by_period: the pairs in each period and the graph's pair of each, if times are chosen.
        arc_link, arc_class: the link and the layer of each road arc.
        original_node: for each node of one layer, the node of the network's graph that it copies.
        penalties, existing_tolls: constant costs beyond those of the links, in time and in money
            over the value of time. Each has a row for each layer, or one for all.
        public_share, public_cost, fare: on each leg, today's share of public transport, its cost by
            pair, and its fare over the value of time, where those are given.
        routes: the only routes that may be used, if they are listed.
        elasticity: that of each pair, if demand is elastic.
        fixed_demand: the supernetwork in which every given trip is made, if travellers may stay
            at home in this one.
    """

    network: Network
    graph: Graph
    index: Index
    pairs: Pairs
    demands: list[Demand]
    arc_link: Ints
    arc_class: Ints
    original_node: Ints
    travellers: Travellers = field(default_factory=Travellers)
    listed: Routes | None = None
    added: Routes | None = None
    penalties: Floats | float = 0.0
    existing_tolls: Floats | float = 0.0
    parts: tuple["Supernetwork", ...] = ()
    by_period: tuple[Pairs, Ints] | None = None
    public_share: Floats | None = None
    public_cost: Floats | None = None
    fare: Floats | None = None
    routes: Routes | None = None
    elasticity: Floats = field(default_factory=lambda: np.zeros(0))
    fixed_demand: "Supernetwork | None" = None

    @cached_property
    def roads(self) -> Network:
        """The networks of all periods side by side, with a link for each of the index's `links`."""
        return side_by_side([part.network for part in self.parts]) if self.parts else self.network

    @property
    def legs(self) -> Pairs:
        """The OD pairs in each period, with their given trips."""
        return self.by_period[0] if self.by_period else self.pairs

    @property
    def leg_pair(self) -> Ints:
        return self.by_period[1] if self.by_period else np.arange(len(self.pairs))

    def leg_of(self, pair: Ints, period: Ints) -> Ints:
        """-1 where the pair has no trips in the period, or that is -1."""
        leg = np.full((len(self.pairs), len(self.index.periods) + 1), -1)
        leg[self.leg_pair, self.legs.period] = np.arange(len(self.legs))
        return np.asarray(leg[pair, period])

    def zones_on_roads(self) -> tuple[Ints, Ints]:
        """The origin and destination of each leg, among the zones of `roads`."""
        first = self.legs.period * len(self.network.zones.ids)
        return first + self.legs.origin, first + self.legs.destination

    def copy_of(self, nodes: Ints) -> tuple[Ints, Ints]:
        """The period and the layer that each of these nodes belongs to."""
        return np.divmod(nodes.astype(np.int64) // len(self.original_node), len(self.index.layers))

    @cached_property
    def arc_road(self) -> Ints:
        """The link of each road arc, among those of `roads`."""
        if not self.parts:
            return self.arc_link
        return self.copy_of(self.graph.tail)[0] * len(self.network.link_ids) + self.arc_link

    @cached_property
    def load_period(self) -> Ints:
        """The period of each load; -1 for the trips of those who choose theirs."""
        index, found = self.index, np.full(len(self.index), -1)
        found[index.roads] = index.place_of // len(index.sites)
        found[index.choices] = self.pairs.period[index.choice_pair]
        if self.by_period:
            found[index.modes] = np.repeat(self.legs.period, 2 * bool(self.travellers.modes))
            found[index.times] = self.legs.period
            found[index.routes] = [] if self.routes is None else self.period_of(self.routes)
        return found

    @cached_property
    def toll_period(self) -> Ints:
        index = self.index
        return self.load_period[
            np.append(np.tile(index.totals, len(index.by_group)), np.r_[index.routes])
        ]

    @property
    def supply(self) -> Supply:
        return Supply(self.network, self.travellers, self.listed)

    def thetas(self, least: Floats | None = None) -> tuple[Floats, Floats]:
        """Each pair's θ of its mode and of its time, or 0 if it has no such choice.

        None is below `least`, unless that would pass the θ of the routes, which lie within both.
        """
        travellers, layer = self.travellers, self.pairs.layer
        of_mode = np.full(len(layer), travellers.modes.theta if travellers.modes else 0.0)
        of_time = np.array(travellers.time_thetas)[layer]
        least = np.minimum(0.0 if least is None else least, travellers.route_theta or np.inf)
        return np.maximum(of_mode, least * (of_mode > 0)), np.maximum(
            of_time, least * (of_time > 0)
        )

    @cached_property
    def entropy(self) -> Entropy | None:
        return self.nested_logit()

    def nested_logit(self, least_theta: Floats | None = None) -> Entropy | None:
        """The cost of logit choices: routes within modes within periods, of the trips made."""
        index, travellers, pairs = self.index, self.travellers, self.pairs
        modes, (of_mode, of_time) = travellers.modes, self.thetas(least_theta)
        levels = (
            (index.routes, travellers.route_theta or 0),
            (index.modes, of_mode),
            (index.times, of_time if travellers.time_choice else np.inf),
            (index.trips, np.inf),
        )
        weight, within = np.zeros(len(index)), np.zeros(len(pairs))
        for loads, theta in levels:
            pair = index.choice_pair[np.r_[loads] - index.choices.start]
            if len(pair):
                own = np.divide(1, theta, out=within.copy(), where=np.greater(theta, 0))
                weight[loads], within = (own - within)[pair], own
        if not weight.any():
            return None
        constant = self._on_riders(modes.constant if modes else 0) + self.ride_cost + self.fare_cost
        return Entropy(
            pairs.loads[index.choice_pair], constant[index.choices], weight[index.choices]
        )

    @property
    def has_unique_routes(self) -> bool:
        """Logit choice fixes route flows, and Wardrop's principle does not (6.5.3)."""
        return self.routes is not None and self.travellers.route_theta is not None

    @cached_property
    def transfers(self) -> Floats:
        """Existing tolls, fares and the cap that a capped trip pays, as costs on the loads."""
        existing = self.index.vector(self.index.by_layer, self.existing_tolls)
        return existing + self.cap_cost + self.fare_cost

    @cached_property
    def cap_cost(self) -> Floats:
        index = self.index
        capped = index.of_layers("tariff") == TARIFFS[1]
        loads = index.by_layer[capped][:, index.places(Departure)]
        return index.vector(
            loads, (self.travellers.trip_cap or 0) / self.value_of_time[capped, None]
        )

    @cached_property
    def cap_revenue(self) -> Floats:
        """What one unit of each load pays as the cap."""
        traffic = self.cap_cost[self.index.traffic]
        return np.asarray(traffic @ self.money_weights) if traffic.any() else traffic

    @cached_property
    def ride_cost(self) -> Floats:
        """The public costs by pair, on the loads of that mode."""
        cost = self.public_cost
        return self._on_riders(0 if cost is None else np.nan_to_num(cost, posinf=0))

    @property
    def fare_cost(self) -> Floats:
        return self._on_riders(0 if self.fare is None else self.fare)

    def _on_riders(self, by_leg: Floats | float) -> Floats:
        return self.index.vector(np.r_[self.index.modes][1::2], by_leg)

    @cached_property
    def fixed_cost(self) -> Floats:
        """All constant costs on the loads, beyond those of the network's links."""
        penalties = self.index.vector(self.index.by_layer, self.penalties)
        return self.transfers + penalties + self.ride_cost

    @cached_property
    def today(self) -> Floats:
        """Today's toll at each toll point."""
        return self.index.toll_vector(self.travellers.today)

    @property
    def has_offsets(self) -> bool:
        """Whether some choices have constants with which they are made as given."""
        return self.by_period is not None or self.public_share is not None

    @cached_property
    def toll_points(self) -> TollPoints:
        on_routes = np.zeros(0, int) if self.routes is None else self.routes.pair
        return TollPoints.of(self.index, self.pairs.layer[on_routes])

    @cached_property
    def labels(self) -> Labels:
        """With every name for a class, a mode or both."""
        names = {name for layer in self.index.classes for name in layer.aliases if name}
        return replace(self.travellers.labels, classes=sorted(names))

    def able_to_charge(self, keys: Iterable[tuple[Any, Any, Any]]) -> "Supernetwork":
        """With tolls by class, if any of these by (period, payers, site) needs them."""
        shared = all(not group or group in self.index.toll_groups for _, group, _ in keys)
        return self if shared else self.with_tolls_by_class()

    def with_tolls_by_class(self) -> "Supernetwork":
        travellers = replace(self.travellers, tolls_by_class=True)
        index = replace(self.index, tolls_by_class=True)
        parts = tuple(part.with_tolls_by_class() for part in self.parts)
        fixed = self.fixed_demand and self.fixed_demand.with_tolls_by_class()
        return replace(self, travellers=travellers, index=index, parts=parts, fixed_demand=fixed)

    def with_choices(self, pair: Ints) -> "Supernetwork":
        """With a further choice arc, and a load for it, for each of these pairs."""
        index = replace(self.index, choice_pair=np.append(self.index.choice_pair, pair))
        return replace(self, graph=self.graph.with_choice_arcs(len(pair)), index=index)

    def with_choice_of_each_pair(self, name: str) -> "Supernetwork":
        """With a further choice load that all of a pair's trips add to; the index's `name`."""
        old, first = self.graph, self.index.choices.stop
        s = self.with_choices(np.arange(old.pair_count))
        earlier = old.road_count + np.arange(old.choice_count)
        graph = s.graph.also_loading(earlier, first + self.index.choice_pair)
        if graph.exit_arc is None:
            graph = replace(graph, exit_arc=old.arc_count + owners(old.exit_start))
        loads: dict[str, Any] = {name: slice(first, s.index.choices.stop)}
        routes = s.routes and replace(s.routes, graph=graph)
        return replace(s, graph=graph, routes=routes, index=replace(s.index, **loads))

    @property
    def value_of_time(self) -> Floats:
        """Money for one unit of cost, in each layer."""
        return self.index.of_layers("value_of_time").astype(float)

    @property
    def toll_per_cost(self) -> Floats:
        """The posted toll that each layer feels as one unit of cost, if it pays at all."""
        pays = self.index.of_layers("pays")
        return np.asarray(self.value_of_time / np.where(pays > 0, pays, 1))

    @property
    def money_per_cost(self) -> Floats:
        """For each pair, the money value of one unit of cost on one unit of its load."""
        return self.value_of_time[self.pairs.layer] / self.pairs.unit

    @cached_property
    def money_weights(self) -> sparse.csr_array:
        """Loads × loads: from the flows to what one unit of cost on each load is worth in money."""
        index = self.index
        worth = np.repeat(self.value_of_time / index.of_layers("pce"), len(index.totals))
        on_roads = index.loading.T @ selection(index.by_layer.ravel(), index.roads.stop, worth)
        on_choices = sparse.diags_array(self.money_per_cost[index.choice_pair])
        return sparse.csr_array(sparse.block_diag([on_roads, on_choices]))

    @property
    def most_loads(self) -> Floats:
        """An upper limit on each load."""
        index, demand = self.index, self.graph.demand
        most = np.full(len(index), demand.sum() * max(index.of_layers("road_share").max(), 1))
        most[index.traffic.stop :] = demand[len(self.pairs) :]
        return most

    def can_charge(self, cost: Floats) -> bool:
        """Whether some tolls add this cost to the loads, as far as any arc can tell."""
        points, cost = self.toll_points, cost[self.index.traffic]
        lost = self.index.vector(
            self.index.traffic, points.charge @ (points.conversion @ cost) - cost
        )
        return bool(abs(self.graph.on_arcs(lost)).max() <= 1e-12 * abs(cost).max())

    def links_on(self, arcs: Iterable[int]) -> list[LinkId]:
        return [self.network.link_ids[a] for a in self.arc_link[list(arcs)]]

    def pair_names(self) -> list[tuple[Hashable, ...]]:
        """Each pair as (origin, destination), after its period and its class if there are any."""
        pairs, zones = self.pairs, self.network.zones.ids
        labels = pairs.period, pairs.layer, pairs.origin, pairs.destination
        who: list[tuple[str, ...]] = [(c.name,) for c in self.travellers.classes] or [()]
        when = [(name,) if self.parts else () for name in (*self.index.periods, ALL_DAY)]
        ends = zip(*(own.tolist() for own in labels), strict=True)
        return [(*when[p], *who[k], zones[o], zones[d]) for p, k, o, d in ends]

    def pairs_of(
        self,
        name: str | None = None,
        origins: Sequence[int] | None = None,
        period: str | None = None,
    ) -> Flags:
        """Those of a class, from some zones and in a period. None stands for all."""
        pairs = self.pairs
        found = np.isin(pairs.layer, self.index.layers_named(name) if name else pairs.layer)
        found &= origins is None or np.isin(pairs.origin, origins)
        return np.asarray(
            found & (period is None or pairs.period == self.index.periods.index(period))
        )

    def by_pair(self, given: Any, what: str) -> Floats:
        """For each pair: one value, or that of its closest key ([period,] [class,] [zones])."""
        if not isinstance(given, Mapping):
            return np.full(len(self.pairs), float(given))
        given, names = self.travellers.by_class(given), self.pair_names()
        if not self.parts and (period := self.index.periods[0]):
            names = [(period, *name) for name in names]
        keys = [
            (pair, *((label, *pair[-2:]) for label in labels), pair[-2:], *labels, ())
            for pair in names
            for labels in [pair[-3::-1]]
        ]
        known = {key for own in keys for key in own}
        if strays := [key for key in given if key not in known and not isinstance(key, tuple)]:
            raise InputError(
                f"the {what} is given for {listing(strays)}, but there is no such class"
            )
        if lacking := [own[0] for own in keys if given.keys().isdisjoint(own)]:
            raise InputError(f"there is no {what} for {listing(lacking)}")
        return np.array([next(given[key] for key in own if key in given) for own in keys], float)

    @property
    def has_fixed_traffic(self) -> bool:
        """Whether the same vehicles travel in each period, whatever the tolls."""
        return not (self.travellers.modes or self.by_period or self.fixed_demand)

    def trips_made(self, load: Floats) -> Floats:
        """Each pair's trips."""
        return load[self.index.trips] / self.pairs.unit if self.fixed_demand else self.pairs.trips

    def leg_trips(self, load: Floats) -> Floats:
        return load[self.index.times] / self.legs.unit if self.by_period else self.trips_made(load)

    def public_trips(self, load: Floats) -> Floats:
        """Each leg's trips by public transport, in a study with modes."""
        return load[self.index.modes][1::2] / self.legs.unit

    def car_equivalents(self, load: Floats) -> Floats:
        """What each leg adds to the link flows."""
        if (modes := self.travellers.modes) is None:
            return self.leg_trips(load) * self.legs.unit
        return load[self.index.modes][::2] + modes.pce * self.public_trips(load)

    def class_of(self, routes: Routes) -> Ints:
        """Each route's class: that of its first arc, or else of its pair."""
        if len(self.index.layers) == 1:
            return np.zeros(len(routes), int)
        # Only a ride at a cost by pair starts with a choice arc.
        riders = self.pairs.layer + (self.index.passengers or [0])[0]
        return self._of_first_arc(routes, self.arc_class, riders[routes.pair], self.pairs.layer)

    def period_of(self, routes: Routes) -> Ints:
        """Likewise its period."""
        if len(self.index.periods) == 1:
            return np.zeros(len(routes), int)
        period = self.arc_road // len(self.network.link_ids)
        riding = self.pairs.period[routes.pair]
        if self.by_period and self.public_cost is not None:
            riding = routes.costs(
                self.index.vector(self.index.times, self.legs.period.astype(float))
            ).astype(int)
        return self._of_first_arc(routes, period, riding, self.pairs.period)

    def _of_first_arc(self, routes: Routes, of_arc: Ints, of_ride: Ints, of_pair: Ints) -> Ints:
        found, travels = of_pair[routes.pair], np.flatnonzero(np.diff(routes.start))
        first = routes.arcs[routes.start[travels]]
        drives = first < self.graph.road_count
        found[travels] = of_ride[travels]
        found[travels[drives]] = of_arc[first[drives]]
        return found

    def demand_curves(self, reference_cost: Floats, travel_cost: Floats) -> DemandCurves:
        """Elastic demand, through the given trips at these costs."""
        assert self.travellers.elastic is not None
        function, trips = self.travellers.elastic.function, self.pairs.loads
        return DemandCurves(function, self.elasticity, trips, reference_cost, travel_cost)

    @cached_property
    def finder(self) -> RouteFinder:
        listed = self.routes
        if listed is not None and self.fixed_demand is not None:
            listed = self._with_homes(listed, np.zeros(self.graph.pair_count))
        return RouteFinder(self.graph, listed)

    @property
    def travelling_finder(self) -> RouteFinder:
        """Of the cheapest way to make a trip, even where staying at home is cheaper."""
        return (self.fixed_demand or self).finder

    def first_routes(self, cost: Floats) -> Routes | None:
        """Under logit choice every route is in use from the start."""
        if self.routes is None or (theta := self.travellers.route_theta) is None:
            return None
        extra = self.routes.above_least(self.index.vector(self.index.roads, cost[self.index.roads]))
        return self.routes.carrying(np.exp(-np.minimum(theta * extra, 20)))

    def with_stay_at_home(self, routes: Routes) -> Routes:
        """Routes of `fixed_demand`, joined by everyone who makes no trip."""
        return self._with_homes(routes, self.graph.demand - routes.served())

    def _with_homes(self, routes: Routes, staying: Floats) -> Routes:
        graph, pair = self.graph, np.flatnonzero(self.elasticity)
        home = Routes.of(graph, pair, np.zeros(len(pair) + 1, int), routes.arcs[:0])
        everyone = np.ones(len(routes), bool)
        return replace(routes, graph=graph).merge(home.carrying(staying[pair]), everyone)

    @property
    def route_keys(self) -> Keys:
        return np.zeros(0, np.uint64) if self.routes is None else self.routes.key

    def adopt(self, other: "Supernetwork", routes: Routes) -> Routes | None:
        """Another supernetwork's routes, as far as they can be a start for this one."""
        graph = self.graph
        if routes.graph is graph:
            return routes
        if not self.network.has_layout_of(other.network):
            return None
        ours, theirs = (p.keys(len(self.network.zones.ids)) for p in (self.pairs, other.pairs))
        same_arcs = np.array_equal([graph.tail, graph.head], [other.graph.tail, other.graph.head])
        if not same_arcs or graph.choice_count != other.graph.choice_count:
            return None
        # Choice arcs are numbered by pair or by route, so those must be the same too.
        if graph.choice_count and not (
            np.array_equal(ours, theirs)
            and np.array_equal(graph.exit_node, other.graph.exit_node)
            and np.array_equal(self.route_keys, other.route_keys)
        ):
            return None
        place = place_among(ours, theirs)
        kept = routes if (place >= 0).all() else routes.select(place[routes.pair] >= 0)
        return replace(kept, graph=graph, pair=place[kept.pair])
