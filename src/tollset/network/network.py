"""A road network with its demand, as arrays and as DataFrames."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from tollset.errors import InputError, listing, printable
from tollset.labels import is_mapping
from tollset.markup import summary_table
from tollset.network.arrays import Flags, Floats, Ints, members, offsets, owners, place_among
from tollset.network.delays import PARAMETERS, Mixed, Stacked, delay_columns
from tollset.network.demand import Demand, Zones, describe_demand
from tollset.network.paths.routes import Graph, Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.roads import LinkId, ReadingAccount, Roads, departure_nodes
from tollset.network.turns import expanded
from tollset.typed import Amount, require, typed

# A point this near to the boundary, as a share of the polygon's size, lies on it.
ON_BOUNDARY = 1e-9
# What shapely raises for a mapping or a list that is no shape, besides its own errors.
MALFORMED = AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError


def within(points: Floats, polygon: Any, crs: str | None) -> Flags:
    """The boundary counts as within, and holes do not."""
    import shapely

    if crs and getattr(polygon, "crs", None) is not None:
        polygon = polygon.to_crs(crs)
    try:
        parts = _parts(polygon)
        corners = shapely.get_coordinates(parts)
        if (shapely.get_dimensions(parts) < 2).any() or not np.isfinite(corners.max()):
            raise ValueError
    except (shapely.errors.ShapelyError, *MALFORMED) as error:
        raise InputError(
            "a polygon is a list of three (x, y) corners or more, a GeoJSON mapping, a shapely "
            "polygon or a GeoDataFrame of polygons"
        ) from error
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    if (corners.min(axis=0) > high).any() or (corners.max(axis=0) < low).any():
        raise InputError(
            f"the polygon lies near {corners.mean(axis=0).round(4).tolist()} and the network near "
            f"{((low + high) / 2).round(4).tolist()}: give both in one coordinate system"
        )
    found, placed = np.zeros(len(points), bool), np.flatnonzero(np.isfinite(points.sum(axis=1)))
    reach = ON_BOUNDARY * np.ptp(corners, axis=0).max()
    tree = shapely.STRtree(shapely.points(points[placed]))
    found[placed[tree.query(parts, "dwithin", reach)[1]]] = True
    return found


def _parts(given: Any) -> list[Any]:
    from shapely.geometry import Polygon, shape

    given = getattr(given, "__geo_interface__", given)
    if not isinstance(given, Mapping):
        return [Polygon(np.array(given, float))]
    if "features" in given:
        return [shape(feature["geometry"]) for feature in given["features"]]
    return [shape(given.get("geometry", given))]


# No column of the user's own has one of these names.
LINK_FIELDS = {
    *("link", "from", "to", "capacity", "free_time", "length", "fixed_cost", "delay", "preload"),
    *(field for fields in PARAMETERS.values() for field in fields),
}
NODE_FIELDS = {"node", "x", "y", "zone", "through"}
TRIP_FIELDS = {"origin", "destination", "volume"}


def link_frame(network: Roads) -> Any:
    import pandas as pd

    tails, heads = network.ends()
    columns = {
        "from": tails,
        "to": heads,
        "capacity": network.capacity,
        "free_time": network.delay.free_time,
        "length": network.length,
        **delay_columns(network.delay),
        "fixed_cost": network.fixed_cost,
        **network.details.link_columns,
    }
    return pd.DataFrame(columns, pd.Index(network.link_ids, name="link"), copy=True)


def node_frame(network: Roads) -> Any:
    import pandas as pd

    zones, index = network.zones, pd.Index(network.node_ids, name="node")
    zone = np.full(len(index), None, object)
    zone[zones.node] = np.array(zones.ids, object)[owners(zones.start)]
    x, y = (np.nan, np.nan) if network.coordinates is None else network.coordinates.T
    columns = {"x": x, "y": y, "zone": zone, "through": network.through}
    return pd.DataFrame(columns | dict(network.details.node_columns), index, copy=True)


def trip_frame(network: Roads) -> Any:
    import pandas as pd

    demand, ids = network.demand, pd.Index(network.zones.ids)
    ends = {"origin": demand.origin, "destination": demand.destination}
    table = pd.DataFrame(ends | {"volume": demand.volume}, copy=True)
    if own := network.details.trip_columns:
        table = table.merge(pd.DataFrame(own), "left", list(ends))
    return table.assign(**{name: ids[zones] for name, zones in ends.items()})


def turn_frame(network: Roads) -> Any:
    import pandas as pd

    turns, ids = network.listed_turns, pd.Index(network.link_ids)
    ends = {"from_link": ids[turns.from_link], "to_link": ids[turns.to_link]}
    return pd.DataFrame(ends | {"penalty": turns.penalty}, copy=True)


def by_pairs(given: Any, column: str, name: str) -> Any:
    """A Series, or a table's column by ([class,] origin, destination), as a dict. Else `given`."""
    if hasattr(given, "columns"):
        table = given.reset_index()
        if lacking := [key for key in ("origin", "destination", column) if key not in table]:
            raise InputError(f"the table that is given as {name} lacks {listing(lacking)}")
        keys = [key for key in ("period", "class", "origin", "destination") if key in table]
        given = table.set_index(keys)[column]
    if not is_mapping(given):
        return given
    if hasattr(given, "index") and given.index.has_duplicates:
        raise InputError(f"{name} has {listing(given.index[given.index.duplicated()])} twice")
    return dict(given.items())


# A link's id, or its (from, to) nodes.
LinkRef: TypeAlias = LinkId | Sequence[Hashable]


@dataclass(frozen=True, eq=False, repr=False)
class Network(Roads):
    """Links, nodes, zones and demand. It never changes: `with_` methods make changed copies.

    `links`, `nodes` and `trips` show it as tables, and `account` says how it was read.
    Arrays hold positions in `link_ids`, `node_ids` and `zones.ids`; the user sees only ids.
    """

    def __repr__(self) -> str:
        return printable(
            f"Network {self.name}: {len(self.node_ids):,} nodes, {len(self.link_ids):,} links, "
            f"{len(self.demand):,} OD pairs, {self.demand.volume.sum():,.10g} trips"
        )

    def _repr_html_(self) -> str:
        return summary_table(f"Network {self.name}", describe(self), self.notes)

    @property
    def links(self) -> Any:
        """A new DataFrame by link id, with the model's columns and then the user's own."""
        return link_frame(self)

    @property
    def nodes(self) -> Any:
        """A new DataFrame by node id: x, y, zone, through, and the user's own columns."""
        return node_frame(self)

    @property
    def trips(self) -> Any:
        """A new DataFrame of origin, destination and volume, and the user's own columns."""
        return trip_frame(self)

    @property
    def turns(self) -> Any:
        """A new DataFrame of from_link, to_link and penalty, which is infinite for a ban."""
        return turn_frame(self)

    @property
    def account(self) -> ReadingAccount:
        """Which file and column gave each field, and which went unused."""
        return self.details.account

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, if it is known."""
        return self.details.crs

    def cost(self, flow: Floats) -> Floats:
        """The generalised link costs t(f).

        Args:
            flow: f, as an array in the order of the links.

        >>> tollset.example("ninenode").cost(np.zeros(18))[:3].tolist()
        [5.0, 6.0, 3.0]
        """
        return self.delay.time(flow) + self.fixed_cost

    def link(self, reference: LinkRef) -> LinkId:
        """The id of a link that is given by its id or by its (from, to) nodes.

        Args:
            reference: an id, or a pair of nodes.

        >>> tollset.example("braess").link((3, 4))
        4
        """
        return self.link_ids[self.position(reference)]

    def position(self, reference: LinkRef) -> int:
        """The place of a link in the input, from 0."""
        if not isinstance(reference, list | tuple):
            if not isinstance(reference, Hashable):
                raise InputError(
                    f"a {type(reference).__name__} is no link: give an id or [from, to]"
                )
            found = self._by_id.get(reference, self._by_id.get(str(reference)))
            if found is None or isinstance(reference, bool):
                raise InputError(f"the network has no link with id {reference!r}")
            return found
        if len(reference) != 2 or not all(isinstance(node, Hashable) for node in reference):
            raise InputError(f"{list(reference)} is no link: give an id or [from, to]")
        start, end = reference
        matches = self._by_ends.get((start, end)) or self._by_ends.get((str(start), str(end)))
        if not matches:
            raise InputError(f"the network has no link from {start} to {end}")
        if len(matches) > 1:
            ids = listing(self.link_ids[a] for a in matches)
            raise InputError(f"[{start}, {end}] is ambiguous: name one of the parallel links {ids}")
        return matches[0]

    @typed
    def links_into(self, nodes: Iterable[Hashable]) -> list[Hashable]:
        """The ids of the links that enter a set of nodes from outside: a cordon.

        Args:
            nodes: the ids of the nodes inside.

        >>> tollset.example("braess").links_into([3, 4])
        [1, 2]
        """
        inside = self._flags(nodes)
        return [self.link_ids[a] for a in np.flatnonzero(inside[self.head] & ~inside[self.tail])]

    @typed
    def links_at(self, nodes: Iterable[Hashable]) -> list[Hashable]:
        """The ids of the links that start or end at any of these nodes: an area.

        Args:
            nodes: the ids of the nodes inside.

        >>> tollset.example("braess").links_at([3])
        [1, 3, 4]
        """
        inside = self._flags(nodes)
        return [self.link_ids[a] for a in np.flatnonzero(inside[self.head] | inside[self.tail])]

    def _flags(self, nodes: Iterable[Hashable]) -> Flags:
        wanted = set(nodes)
        if unknown := wanted - set(self.node_ids):
            raise InputError(f"the network has no node {listing(sorted(unknown, key=str))}")
        return np.array([node in wanted for node in self.node_ids])

    def nodes_within(self, polygon: Any) -> list[Hashable]:
        """The ids of the nodes in a polygon or on its boundary, such as for `links_into`.

        Args:
            polygon: (x, y) corners, a GeoJSON mapping or a shapely polygon, in the network's
                coordinates; or a GeoDataFrame, which is reprojected if both systems are known.

        >>> tollset.example("braess").nodes_within([(-1, 0), (1, 0), (1, 2), (-1, 2)])
        [1]
        """
        if self.coordinates is None:
            raise InputError(f"network {self.name} has no coordinates: give it a file of nodes")
        inside = within(self.coordinates, polygon, self.crs)
        # A node without coordinates next to one inside could be on either side.
        near = np.zeros(len(inside), bool)
        near[self.head[inside[self.tail]]] = near[self.tail[inside[self.head]]] = True
        if (unknown := np.flatnonzero(near & np.isnan(self.coordinates.sum(axis=1)))).size:
            nodes = listing(self.node_ids[n] for n in unknown)
            raise InputError(f"node {nodes} has no coordinates, and may lie within the polygon")
        return [self.node_ids[n] for n in np.flatnonzero(inside)]

    def with_links(self, table: Any) -> "Network":
        """A copy whose links are the rows of an edited `links`.

        Drop a row to close a road, or give it an infinite time or no lanes. Add a row under a new
        id to build one. A capacity that is left alone follows a change of lanes, a free-flow time
        one of speed or length, and a fixed cost one of toll or length.

        Args:
            table: a DataFrame like `links`.

        >>> network = tollset.example("braess")
        >>> network.with_links(network.links.drop(4)).link_ids
        [1, 2, 3, 5]
        """
        # The assembler of links makes networks, and so lies above them.
        from tollset.io.assembly.edits import edited

        return edited(self, table)

    def with_demand(self, change: Any) -> "Network":
        """A copy with other demand.

        Args:
            change: a factor on all demand; a mapping or Series of new volumes for some pairs, by
                (origin, destination); or an edited copy of `trips`, which replaces them all.

        >>> tollset.example("braess").with_demand(2).trips.volume.tolist()
        [12.0]
        """
        old = self.demand.scaled(0) if hasattr(change, "columns") else self.demand
        change = by_pairs(change, "volume", "change")
        change = require("change", change, Amount | Mapping[Any, Amount])
        if not isinstance(change, Mapping):
            return replace(self, demand=old.scaled(change))
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in change):
            raise InputError("the keys of change must be pairs of zones: (origin, destination)")
        index = {zone: z for z, zone in enumerate(self.zones.ids)}
        if unknown := [zone for pair in change for zone in pair if zone not in index]:
            raise InputError(f"the network has no zone {listing(dict.fromkeys(unknown))}")
        origin, destination = (
            np.array([[index[z] for z in p] for p in change], int).reshape(-1, 2).T
        )
        kept = place_among(origin << 32 | destination, old.origin << 32 | old.destination) < 0
        demand = Demand.of(
            np.append(old.origin[kept], origin),
            np.append(old.destination[kept], destination),
            np.append(old.volume[kept], np.array(list(change.values()), float)),
        )
        return connected(replace(self, demand=demand))

    @cached_property
    def graph(self) -> Graph:
        """The search graph, with an arc for each link and a pair for each demand entry."""
        zones, count, departure = self.zones, len(self.node_ids), departure_nodes(self)
        origins, pairs = np.unique(self.demand.origin, return_counts=True)
        sizes = np.diff(zones.start)
        return Graph(
            node_count=count + int((~self.through).sum()),
            tail=departure[self.tail].astype(np.uint32),
            head=self.head.astype(np.uint32),
            source_start=offsets(sizes[origins]),
            source_node=departure[zones.node[members(zones.start, origins)]].astype(np.uint32),
            pair_start=offsets(pairs),
            exit_start=offsets(sizes[self.demand.destination]),
            exit_node=zones.node[members(zones.start, self.demand.destination)].astype(np.uint32),
            demand=self.demand.volume,
        )

    @typed
    def routes(self, routes: Iterable[Iterable[LinkRef]]) -> Routes:
        """Routes without flow, from their links in order. Each must serve an OD pair."""
        zone = dict(zip(self.zones.node.tolist(), owners(self.zones.start).tolist(), strict=True))
        pairs = zip(self.demand.origin.tolist(), self.demand.destination.tolist(), strict=True)
        pair_at = {ends: pair for pair, ends in enumerate(pairs)}
        found = []
        for route in map(list, routes):
            arcs = [self.position(link) for link in route]
            if not arcs or (self.graph.head[arcs[:-1]] != self.graph.tail[arcs[1:]]).any():
                raise InputError(f"links {listing(route)} do not form a route")
            ends = zone.get(self.tail[arcs[0]], -1), zone.get(self.head[arcs[-1]], -1)
            if ends not in pair_at:
                raise InputError(f"the route over links {listing(route)} serves no OD pair")
            found.append((pair_at[ends], arcs))
        found.sort()
        pair, packed = np.array([p for p, _ in found], int), [a for _, arcs in found for a in arcs]
        return Routes.of(self.graph, pair, offsets([len(a) for _, a in found]), np.array(packed))

    def layout(self) -> tuple[Any, ...]:
        return self.tail, self.head, self.through, self.zones.start, self.zones.node

    def has_layout_of(self, other: "Network") -> bool:
        same = map(np.array_equal, self.layout(), other.layout())
        return self.zones.ids == other.zones.ids and all(same)

    @cached_property
    def _by_id(self) -> dict[Hashable, int]:
        return {link: a for a, link in enumerate(self.link_ids)}

    @cached_property
    def _by_ends(self) -> dict[tuple[Hashable, Hashable], list[int]]:
        found: dict[tuple[Hashable, Hashable], list[int]] = {}
        for a, ends in enumerate(zip(*self.ends(), strict=True)):
            found.setdefault(ends, []).append(a)
        return found


def connected(network: Network, drop_unreachable: bool = False) -> Network:
    """The network, once every trip is known to have a route."""
    old, turns = network.demand, network.listed_turns
    graph = expanded(network.graph, turns)[0] if len(turns) else network.graph
    lost = np.isinf(RouteFinder(graph).search(np.ones(graph.load_count)).least)
    if not lost.any():
        return network
    if not drop_unreachable:
        ids, ends = network.zones.ids, zip(old.origin[lost], old.destination[lost], strict=True)
        raise InputError(
            f"{old.volume[lost].sum():,.10g} trips are unreachable: no route leads from "
            f"{listing(f'zone {ids[o]} to zone {ids[d]}' for o, d in ends)}. "
            "Mend the network, or set drop_unreachable to leave them out"
            + ". Routes may not cross zones unless through_zones is set"
            * (not network.through.all())
            + ". Some turns are banned" * bool(np.isinf(turns.penalty).any())
        )
    account = replace(old.account, unreachable=float(old.volume[lost].sum()))
    kept = Demand(old.origin[~lost], old.destination[~lost], old.volume[~lost], account)
    return replace(network, demand=kept)


def describe(network: Network) -> dict[str, str]:
    demand, time, closed = network.demand, network.delay.free_time, ~network.through
    parts = network.delay.parts if isinstance(network.delay, Mixed) else [network.delay]
    turns, banned = len(network.listed_turns), np.isinf(network.listed_turns.penalty).sum()
    placed = "none" if network.coordinates is None else "given"
    return {
        "Nodes": f"{len(closed):,}, of which {closed.sum():,} may not be crossed",
        "Links": f"{len(time):,}, with {' and '.join(type(p).__name__ for p in parts)} delays",
        **({"Turns": f"{turns:,} listed, of which {banned:,} are banned"} if turns else {}),
        "Zones": f"{len(np.union1d(demand.origin, demand.destination)):,} with demand",
        "Demand": (not len(demand) and network.details.no_demand) or describe_demand(demand),
        "Free-flow time": f"{time.min():.4g} to {time.max():.4g}, median {np.median(time):.4g}",
        "Capacity": f"{network.capacity.min():,.6g} to {network.capacity.max():,.6g}",
        "Coordinates": f"in {network.crs:.40}" if network.crs else placed,
    }


def side_by_side(networks: Sequence[Network]) -> Network:
    """Copies of one network with their own costs, as a network without ids or trips."""
    first, copies = networks[0], np.arange(len(networks))[:, None]
    nodes, zones = len(first.node_ids), first.zones

    def joined(name: str) -> Floats:
        return np.concatenate([getattr(network, name) for network in networks])

    def moved(node: Ints) -> Ints:
        return np.asarray((node + nodes * copies).ravel())

    start = offsets(np.tile(np.diff(zones.start), len(networks)))
    return replace(
        first,
        link_ids=list(range(len(networks) * len(first.link_ids))),
        node_ids=list(range(len(networks) * nodes)),
        tail=moved(first.tail),
        head=moved(first.head),
        delay=Stacked.of([network.delay for network in networks]),
        fixed_cost=joined("fixed_cost"),
        capacity=joined("capacity"),
        length=joined("length"),
        through=np.tile(first.through, len(networks)),
        zones=Zones(list(range(len(start) - 1)), start, moved(zones.node)),
        demand=first.demand.scaled(0),
    )
