"""A network with its travellers: the graph that the drivers search, and what its loads mean.

Drivers see one vector of loads: each link's flow in car equivalents, then each class's flow on each
link, then the flow on each choice arc (a route, a mode or the making of a trip). With one class
and no further choices, it is just the link flows.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.errors import InputError, listing
from tollset.network.arrays import Flags, Floats, Ints, offsets
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.paths.graph import Graph
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.supernetwork import steps
from tollset.network.supernetwork.choices import Entropy, most_demand
from tollset.network.supernetwork.toll_points import TollPoints, toll_points
from tollset.network.supernetwork.travellers import Travellers, UserClass


@dataclass(frozen=True)
class Pairs:
    """The graph's pairs. `unit` is the load that one of its trips makes."""

    layer: Ints
    origin: Ints
    destination: Ints
    trips: Floats
    unit: Floats


@dataclass(frozen=True, eq=False)
class Supernetwork:
    """Classes with their own demand hold it as a `Demand`. `listed` are routes of the network."""

    network: Network
    travellers: Travellers = field(default_factory=Travellers)
    listed: Routes | None = None

    @cached_property
    def classes(self) -> tuple[UserClass, ...]:
        if (modes := self.travellers.modes) is None:
            return self.travellers.classes
        private = UserClass("private", 1, value_of_time=modes.value_of_time)
        return private, replace(private, name="public", links=modes.links)

    @property
    def link_count(self) -> int:
        return len(self.network.link_ids)

    @property
    def choices(self) -> slice:
        """Where the choice arcs stand among the loads."""
        return slice(self.link_count * (1 + len(self.classes)), self.graph.load_count)

    def class_loads(self, layer: int) -> slice:
        return slice(self.link_count * (1 + layer), self.link_count * (2 + layer))

    @cached_property
    def demands(self) -> list[Demand]:
        """Each class's trips; one entry where there are no classes, or they are modes."""
        whole = self.network.demand
        own = [
            whole.scaled(c.share) if c.share is not None else c.demand
            for c in self.travellers.classes
        ]
        return own or [whole]

    @cached_property
    def pairs(self) -> Pairs:
        layer = np.repeat(np.arange(len(self.demands)), list(map(len, self.demands)))
        columns = (
            [getattr(d, name) for d in self.demands] for name in ("origin", "destination", "volume")
        )
        origin, destination, trips = map(np.concatenate, columns)
        return Pairs(
            layer,
            origin,
            destination,
            trips,
            np.array([c.pce for c in self.classes] or [1.0])[layer],
        )

    @cached_property
    def link_share(self) -> Floats:
        """How much of each class's load is also link flow."""
        modes = self.travellers.modes
        return np.array([1, modes.pce]) if modes else np.ones(len(self.classes))

    @cached_property
    def fixed_graph(self) -> Graph:
        """The graph in which every given trip is made."""
        network, travellers, graph = self.network, self.travellers, self.network.graph
        if self.listed is not None:
            return replace(graph, choice_count=len(self.listed))
        permitted = [self._permitted(c) for c in self.classes]
        if travellers.modes:
            graph = steps.with_mode_choice(graph, permitted)
        elif self.classes:
            own = zip(self.classes, self.demands, strict=True)
            graph = steps.stacked(
                [replace(network, demand=d.scaled(c.pce)).graph for c, d in own], permitted
            )
        graph = steps.with_trip_arcs(graph) if travellers.elastic else graph
        if not self.classes:
            return graph
        roads = self.class_rows[np.concatenate(permitted)]
        loading = sparse.block_diag([roads, sparse.eye_array(graph.choice_count)], format="csr")
        return replace(graph, loading=loading)

    @cached_property
    def graph(self) -> Graph:
        if (elastic := self.travellers.elastic) is None:
            return self.fixed_graph
        return steps.with_staying_home(
            self.fixed_graph, most_demand(elastic.function, elastic.elasticity)
        )

    @cached_property
    def class_rows(self) -> sparse.csr_array:
        """A row for each class and link: the loads on links and classes that it adds to."""
        links = sparse.kron(self.link_share[:, None], sparse.eye_array(self.link_count))
        return sparse.csr_array(sparse.hstack([links, sparse.eye_array(links.shape[0])]))

    def _permitted(self, user_class: UserClass) -> Flags:
        allowed = np.full(self.link_count, user_class.links is None)
        allowed[[self.network.position(a) for a in user_class.links or ()]] = True
        return allowed

    def connected(self) -> "Supernetwork":
        """This travel, once every class is known to reach its destinations."""
        graph, pairs, ids = self.fixed_graph, self.pairs, self.network.zones.ids
        if self.travellers.classes:
            lost = np.flatnonzero(
                np.isinf(RouteFinder(graph).search(np.ones(graph.load_count)).least)
            )
            if len(lost):
                ends = zip(
                    pairs.layer[lost], pairs.origin[lost], pairs.destination[lost], strict=True
                )
                trips = (
                    f"{self.classes[k].name} from zone {ids[o]} to zone {ids[d]}"
                    for k, o, d in ends
                )
                raise InputError(f"no permitted route exists for {listing(trips)}")
        return self

    @cached_property
    def routes(self) -> Routes | None:
        """The listed routes, each ending on its own choice arc."""
        if (listed := self.listed) is None:
            return None
        own = self.graph.road_count + np.arange(len(listed))
        arcs = np.insert(listed.arcs.astype(np.int64), listed.start[1:], own)
        return Routes.of(self.graph, listed.pair, offsets(np.diff(listed.start) + 1), arcs)

    def finder(self) -> RouteFinder:
        return RouteFinder(self.graph, self.routes)

    @cached_property
    def entropy(self) -> Entropy | None:
        modes = self.travellers.modes
        choice = self.travellers.route_choice
        demand = self.graph.demand
        if modes:
            return Entropy(
                modes.theta, np.repeat(demand, 2), np.tile([0, modes.constant], len(demand))
            )
        if choice and choice.theta and self.listed is not None:
            return Entropy(choice.theta, demand[self.listed.pair])
        return None

    def first_routes(self, price: Floats) -> Routes | None:
        """Under logit choice every route is in use from the start."""
        if self.routes is None or self.entropy is None:
            return None
        cost = self.routes.costs(np.where(np.arange(len(price)) < self.link_count, price, 0))
        extra = cost - cost[self.routes.lowest(cost)[self.routes.pair]]
        return self.routes.carrying(np.exp(-np.minimum(self.entropy.theta * extra, 20)))

    def with_stay_at_home(self, routes: Routes) -> Routes:
        """Routes of the fixed graph, joined by everyone who makes no trip."""
        graph, count = self.graph, self.graph.pair_count
        home = Routes.of(graph, np.arange(count), np.zeros(count + 1, int), routes.arcs[:0])
        home = home.carrying(graph.demand - routes.served())
        return replace(routes, graph=graph).merge(home, np.ones(len(routes), bool))

    def adopt(self, other: "Supernetwork", routes: Routes) -> Routes | None:
        """Another travel's routes, as far as they can be a start for this one."""
        if routes.graph is self.graph:
            return routes
        self.network.require_same_roads(other.network)
        ours, theirs = (
            (p.layer << 52) + (p.origin << 26) + p.destination for p in (self.pairs, other.pairs)
        )
        same_arcs = all(
            np.array_equal(getattr(self.graph, a), getattr(other.graph, a))
            for a in ("tail", "head")
        )
        if not same_arcs or self.graph.choice_count != other.graph.choice_count:
            return None
        if self.graph.choice_count:
            same_routes = self.routes is None or (
                other.routes is not None and np.array_equal(self.routes.key, other.routes.key)
            )
            alike = np.array_equal(ours, theirs) and np.array_equal(
                self.graph.exit_node, other.graph.exit_node
            )
            if not alike or not same_routes or (self.routes is None) != (other.routes is None):
                return None
        kept = routes.select(np.isin(theirs, ours)[routes.pair])
        return replace(kept, graph=self.graph, pair=np.searchsorted(ours, theirs[kept.pair]))

    @property
    def money_per_cost(self) -> Floats:
        """For each pair, what one unit of cost on one unit of its load is worth."""
        worth = np.array([c.value_of_time for c in self.classes] or [1.0])
        return worth[self.pairs.layer] / self.pairs.unit

    def trips_made(self, load: Floats) -> Floats:
        """Each pair's trips."""
        return load[self.choices] / self.pairs.unit if self.travellers.elastic else self.pairs.trips

    def car_equivalents(self, load: Floats) -> Floats:
        """What each pair adds to the link flows."""
        if self.travellers.modes:
            return load[self.choices].reshape(-1, 2) @ self.link_share
        return self.trips_made(load) * self.pairs.unit

    @cached_property
    def toll_points(self) -> TollPoints:
        return toll_points(
            self.link_count,
            self.graph.load_count,
            self.classes,
            self.class_rows if self.classes else None,
            by_class=self.travellers.tolls_by_class or bool(self.travellers.modes),
            listed=self.listed is not None,
        )
