"""A network with its travellers: the graph that the drivers search, and what its loads mean.

Every choice that a traveller makes is an arc with a cost of its own, so every model is a Wardrop
equilibrium of one graph (Sheffi 1985, Urban Transportation Networks). Drivers see one vector of
loads and one of tolls, and `index.py` says what stands where.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, Keys, selection
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.paths.graph import Graph
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.roads import LinkId
from tollset.network.supernetwork.choices import DemandCurves, Entropy
from tollset.network.supernetwork.index import Index
from tollset.network.supernetwork.toll_points import TollPoints
from tollset.network.supernetwork.travellers import Travellers


@dataclass(frozen=True)
class Pairs:
    """The travellers' OD pairs, class by class. `unit` is the load that one trip makes."""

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
        return cls(layer, origin, destination, trips, np.array(units, float)[layer])

    @property
    def loads(self) -> Floats:
        return self.trips * self.unit


@dataclass(frozen=True, eq=False)
class Supernetwork:
    """What the steps of `steps.py` have made of a network. Each step sets its own fields.

    Attributes:
        travellers, listed, added: what the steps were made from, to store or to build them again.
        demands: each class's trips; one entry where there are no classes.
        arc_link, arc_class: the link and the layer of each road arc.
        original_node: for each node of one layer, the node of the network's graph that it copies.
        penalties, existing_tolls: constant costs beyond those of the links, in time and in money
            over the value of time. Each has a row for each layer, or one for all.
        entropy: the cost of logit choices.
        routes: the only routes that may be used, if they are listed.
        elasticity: that of each pair, if demand is elastic.
        fixed_demand: the supernetwork in which every given trip is made, if travellers may stay
            at home in this one.
        trip_rows, car_rows, public_rows: each pair's trips, car equivalents and trips by public
            transport from the first loads, where they vary.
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
    entropy: Entropy | None = None
    routes: Routes | None = None
    elasticity: Floats = field(default_factory=lambda: np.zeros(0))
    fixed_demand: "Supernetwork | None" = None
    trip_rows: sparse.csr_array | None = None
    car_rows: sparse.csr_array | None = None
    public_rows: sparse.csr_array | None = None

    @property
    def has_unique_routes(self) -> bool:
        """Logit choice fixes route flows, and Wardrop's principle does not (6.5.3)."""
        return self.routes is not None and self.travellers.route_theta is not None

    @cached_property
    def transfers(self) -> Floats:
        """Existing tolls, as costs on the loads."""
        return self.index.vector(self.index.by_layer, self.existing_tolls)

    @cached_property
    def fixed_cost(self) -> Floats:
        """All constant costs on the loads, beyond those of the network's links."""
        return self.transfers + self.index.vector(self.index.by_layer, self.penalties)

    @cached_property
    def toll_points(self) -> TollPoints:
        on_routes = np.zeros(0, int) if self.routes is None else self.routes.pair
        return TollPoints.of(self.index, self.pairs.layer[on_routes])

    def with_tolls_by_class(self) -> "Supernetwork":
        travellers = replace(self.travellers, tolls_by_class=True)
        return replace(self, travellers=travellers, index=replace(self.index, tolls_by_class=True))

    def with_choices(self, pair: Ints) -> "Supernetwork":
        """With a further choice arc, and a load for it, for each of these pairs."""
        index = replace(self.index, choice_pair=np.append(self.index.choice_pair, pair))
        return replace(self, graph=self.graph.with_choice_arcs(len(pair)), index=index)

    def by_pair(self, weight: Floats) -> sparse.csr_array:
        """A row for each pair, which adds up its choice loads with these weights."""
        entries = weight, (self.index.choice_pair, np.r_[self.index.choices])
        return sparse.csr_array(entries, (self.graph.pair_count, self.index.choices.stop))

    @property
    def value_of_time(self) -> Floats:
        """Money for one unit of cost, in each layer."""
        return self.index.of_layers("value_of_time").astype(float)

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
        most[index.traffic.stop :] = demand[len(self.pairs.layer) :]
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
        """Each pair as (origin, destination), after its class if classes have their own."""
        pairs, zones = self.pairs, self.network.zones.ids
        ends = zip(
            pairs.layer.tolist(), pairs.origin.tolist(), pairs.destination.tolist(), strict=True
        )
        named: list[tuple[str, ...]] = [(c.name,) for c in self.travellers.classes] or [()]
        return [(*named[k], zones[o], zones[d]) for k, o, d in ends]

    def trips_made(self, load: Floats) -> Floats:
        """Each pair's trips."""
        return self.pairs.trips if self.trip_rows is None else self.trip_rows @ load

    def car_equivalents(self, load: Floats) -> Floats:
        """What each pair adds to the link flows."""
        return (
            self.pairs.loads
            if self.car_rows is None
            else self.car_rows @ load[: self.car_rows.shape[1]]
        )

    def class_of(self, routes: Routes) -> Ints:
        """Each route's class: that of its first arc, or else of its pair."""
        found, travels = self.pairs.layer[routes.pair], np.diff(routes.start) > 0
        found[travels] = self.arc_class[routes.arcs[routes.start[:-1][travels]]]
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
        if self.routes is None or self.entropy is None or not self.has_unique_routes:
            return None
        extra = self.routes.above_least(self.index.vector(self.index.roads, cost[self.index.roads]))
        return self.routes.carrying(np.exp(-np.minimum(self.entropy.theta * extra, 20)))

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
        self.network.require_same_roads(other.network)
        ours, theirs = (
            (p.layer << 52) + (p.origin << 26) + p.destination for p in (self.pairs, other.pairs)
        )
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
        kept = routes.select(np.isin(theirs, ours)[routes.pair])
        return replace(kept, graph=graph, pair=np.searchsorted(ours, theirs[kept.pair]))
