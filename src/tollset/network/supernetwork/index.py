"""The labels of loads and tolls, where each stands, and how tolls turn into costs.

    loads    for all traffic and then for each layer: a flow at each site in each period
             the flow that makes each choice: of a mode, a period or a listed route, or to travel
             the goals' own variables, while the first stage runs
    tolls    for each group of payers: a toll at each site in each period
             a toll on each listed route

Loads are in car equivalents. With one class and no further choices they are just the link flows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, place_among, selection
from tollset.network.roads import LinkId
from tollset.network.supernetwork.travellers import MODES
from tollset.network.turns import Journey, Turn


class Area(str):
    """The name of an area, whose charge is paid once a trip."""

    __slots__ = ()


@dataclass(frozen=True)
class Departure:
    """The start of a trip, where a capped one pays."""

    def __str__(self) -> str:
        return "departure"


# A place where traffic is counted and can be charged.
Site: TypeAlias = LinkId | Turn | Journey | Area | Departure
BEYOND_LINKS = Turn, Journey, Area, Departure


@dataclass(frozen=True, eq=False)
class Layer:
    """The travellers of one class in one mode, who have a copy of the graph to themselves.

    Attributes:
        user_class, mode: None where the study has no classes, or no modes.
        value_of_time: money for one unit of cost.
        pce: the load that one traveller makes.
        road_share: how much of that load is also the flow of the site, and so delays others.
        links: the only links that it may use.
        pays: its multiple of each toll.
        tariff: under a cap on a trip's payment, whether it is metered or capped.
        parent: the class that its own is a part of.
    """

    user_class: str | None = None
    mode: str | None = None
    value_of_time: float = 1.0
    pce: float = 1.0
    road_share: float = 1.0
    pays: float = 1.0
    links: Sequence[LinkId] | None = None
    tariff: str | None = None
    parent: str | None = None

    @property
    def label(self) -> str:
        """As results and tolls call it."""
        return "_".join(filter(None, (self.user_class, self.mode)))

    @property
    def name(self) -> str:
        """As a model calls it. The bins of a class with a spread share theirs."""
        return "_".join(filter(None, (self.label, self.tariff)))

    @property
    def aliases(self) -> set[str | None]:
        parent = self.parent and "_".join(filter(None, (self.parent, self.mode)))
        return {self.name, self.label, self.user_class, self.mode, self.parent, parent}

    @property
    def exempt(self) -> bool:
        return not self.pays

    @property
    def drives(self) -> bool:
        """Passengers of public transport have no vehicle, and their link costs are stated apart."""
        return self.mode != MODES[1]


@dataclass(frozen=True, eq=False)
class Index:
    """A *place* is a site in a period. Arrays by layer and place have a row for each layer.

    Attributes:
        periods: their names. None stands for a study's only period.
        choice_pair: the OD pair of each choice load.
        modes, times: the choice loads of both modes of each leg, and of each leg itself. A *leg* is
            an OD pair of a class in a period.
        routes, trips: the choice loads of listed routes, and of trips where demand is elastic.
        route_number: the number by which a model knows each listed route, from 1.
        auxiliary: the number of loads that stand for the goals' own variables.
    """

    sites: tuple[Site, ...]
    layers: tuple[Layer, ...] = (Layer(),)
    periods: tuple[str | None, ...] = (None,)
    tolls_by_class: bool = False
    choice_pair: Ints = field(default_factory=lambda: np.zeros(0, int))
    modes: slice = field(default_factory=lambda: slice(0, 0))
    times: slice = field(default_factory=lambda: slice(0, 0))
    routes: slice = field(default_factory=lambda: slice(0, 0))
    trips: slice = field(default_factory=lambda: slice(0, 0))
    route_number: Ints = field(default_factory=lambda: np.zeros(0, int))
    auxiliary: int = 0

    def __len__(self) -> int:
        return self.choices.stop + self.auxiliary

    @cached_property
    def site_position(self) -> dict[Site, int]:
        return {site: position for position, site in enumerate(self.sites)}

    @cached_property
    def turns(self) -> tuple[Turn, ...]:
        return tuple(site for site in self.sites if isinstance(site, Turn))

    @cached_property
    def areas(self) -> tuple[Area, ...]:
        return tuple(site for site in self.sites if isinstance(site, Area))

    @cached_property
    def classes(self) -> tuple[Layer, ...]:
        """The layers that have loads of their own. The only layer of a plain study has none."""
        return self.layers if self.layers[0].name else ()

    @cached_property
    def journeys(self) -> tuple[Journey, ...]:
        return tuple(site for site in self.sites if isinstance(site, Journey))

    @cached_property
    def departures(self) -> tuple[Departure, ...]:
        return tuple(site for site in self.sites if isinstance(site, Departure))

    def _grouped(self, attribute: str) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for k, layer in enumerate(self.layers):
            groups.setdefault(getattr(layer, attribute), []).append(k)
        return {name: layers for name, layers in groups.items() if name}

    @cached_property
    def names(self) -> dict[str, list[int]]:
        return self._grouped("name")

    @cached_property
    def labels(self) -> dict[str, list[int]]:
        return self._grouped("label")

    @cached_property
    def first_alike(self) -> Ints:
        """For each layer, the first that results show under the same label."""
        return np.array([self.labels.get(layer.label, [0])[0] for layer in self.layers])

    def layers_named(self, name: str) -> list[int]:
        """The layers of a class, of a mode, or of a class in a mode."""
        return [k for k, c in enumerate(self.classes) if name and name in c.aliases]

    @cached_property
    def passengers(self) -> list[int]:
        """The layers of public transport."""
        return [k for k, layer in enumerate(self.layers) if not layer.drives]

    def of_layers(self, attribute: str) -> NDArray[Any]:
        """An attribute of `Layer`, for each of them."""
        return np.array([getattr(layer, attribute) for layer in self.layers])

    # Loads

    @cached_property
    def _grid(self) -> Ints:
        shape = 1 + len(self.classes), len(self.periods), len(self.sites)
        return np.arange(np.prod(shape)).reshape(shape)

    @cached_property
    def totals(self) -> Ints:
        """The load of all traffic at each place."""
        return self._grid[0].ravel()

    @cached_property
    def by_layer(self) -> Ints:
        """The load of each layer at each place."""
        return self._grid[-len(self.layers) :].reshape(len(self.layers), -1)

    @cached_property
    def links(self) -> Ints:
        """The places that are links. A place's number is also that of its total load."""
        return np.setdiff1d(self.totals, self.places(BEYOND_LINKS))

    def places(self, kind: type | tuple[type, ...]) -> Ints:
        own = [number for number, site in enumerate(self.sites) if isinstance(site, kind)]
        return self._grid[0][:, own].ravel()

    @property
    def roads(self) -> slice:
        """All loads at sites."""
        return slice(0, self._grid.size)

    @property
    def choices(self) -> slice:
        return slice(self._grid.size, self._grid.size + len(self.choice_pair))

    @property
    def traffic(self) -> slice:
        """All loads but the auxiliary ones."""
        return slice(0, self.choices.stop)

    def load(self, site: Site, layer: int | None = None, period: str | None = None) -> int:
        block = 0 if layer is None else layer - len(self.layers)
        # The only period needs no name.
        number = self.periods.index(period) if len(self.periods) > 1 else 0
        return int(self._grid[block, number, self.site_position[site]])

    def in_period(self, number: int) -> Ints:
        """The loads on the roads in one period, in the order that a study of it alone has."""
        return self._grid[:, number].ravel()

    def by_period(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values for the same sites in all periods, with a row for each period."""
        return values.reshape(len(self.periods), -1)

    def label(self, load: int) -> tuple[str | None, Layer | None, Site]:
        """The period, layer and site of a load on the roads. A total has no layer."""
        block, period, site = map(int, np.unravel_index(load, self._grid.shape))
        return self.periods[period], self.layers[block - 1] if block else None, self.sites[site]

    @cached_property
    def place_of(self) -> Ints:
        """For each load on the roads, its place."""
        return np.tile(self.totals, len(self._grid))

    @cached_property
    def route_position(self) -> Ints:
        """Where each listed route stands among the others, in the order of their numbers."""
        return np.argsort(self.route_number)

    def route_load(self, number: int) -> int:
        return int(self.routes.start + self.route_position[number - 1])

    def vector(self, loads: Ints | slice | int, values: Floats | float) -> Floats:
        """These values on these loads, and 0 on the rest."""
        found = np.zeros(len(self))
        found[loads] = values
        return found

    @cached_property
    def loading(self) -> sparse.csr_array:
        """A row for each layer and place: the loads that one unit of its flow adds to."""
        own = selection(self.by_layer.ravel(), self.roads.stop)
        if not self.classes:
            return own
        share = np.repeat(self.of_layers("road_share"), len(self.totals))
        return own + selection(self.place_of[self.by_layer.ravel()], self.roads.stop, share)

    @cached_property
    def share(self) -> Floats:
        """For each load on the roads, how much of it adds to the total at its place."""
        own = np.repeat(self.of_layers("road_share"), len(self.totals))
        return np.append(np.zeros(len(self.totals)), own if self.classes else [])

    def felt(self, cost: Floats) -> Floats:
        """By layer and place, what a traveller bears of these costs on the loads."""
        return np.asarray(self.loading @ cost[self.roads]).reshape(self.by_layer.shape)

    def travellers(self, flow: Floats) -> Floats:
        """By layer and place, the vehicles or passengers."""
        return np.asarray(flow[self.by_layer] / self.of_layers("pce")[:, None])

    # Tolls

    @cached_property
    def toll_groups(self) -> dict[str, list[int]]:
        """The layers that pay each toll at a site, if there are several: by class or by mode."""
        groups: dict[str, list[int]] = {}
        for k, layer in enumerate(self.classes):
            name = self.group_of(layer)
            if name and not layer.exempt:
                groups.setdefault(name, []).append(k)
        return groups

    def group_of(self, layer: Layer) -> str | None:
        return layer.label if self.tolls_by_class else layer.mode

    @property
    def payers(self) -> list[list[int]]:
        """The same, or else the one group of all who pay."""
        paying = [k for k, layer in enumerate(self.layers) if not layer.exempt]
        return list(self.toll_groups.values()) or [paying]

    @cached_property
    def by_group(self) -> Ints:
        """The toll of each group of payers at each place."""
        shape = max(len(self.toll_groups), 1), len(self.totals)
        return np.arange(np.prod(shape)).reshape(shape)

    @property
    def route_tolls(self) -> Ints:
        return self.by_group.size + np.arange(len(self.route_number))

    def booths(self, charged: Flags) -> int:
        """How many tolls are charged at all. One that several periods share is built once."""
        at_sites = charged[self.by_group].reshape(len(self.by_group), len(self.periods), -1)
        return int(at_sites.any(axis=1).sum() + charged[self.route_tolls].sum())

    @cached_property
    def _row_of(self) -> dict[str | None, int]:
        rows = list(enumerate(self.toll_groups.items()))
        of_modes = {self.layers[layers[0]].mode: row for row, (_, layers) in rows[::-1]}
        return of_modes | {name: row for row, (name, _) in rows}

    def toll(self, site: Site, group: str | None = None, period: str | None = None) -> int:
        """Where an evaluation has tolls by class and its model has not, the first class's."""
        row = self._row_of.get(group, 0)
        return int(self.by_group[row, self.load(site, None, period)])

    def toll_vector(self, tolls: Mapping[tuple[Any, Any, Site], float], rest: Any = 0) -> Floats:
        """From tolls by period, class or mode, and site. The others are as in `rest`."""
        toll = np.zeros(self.by_group.size + len(self.route_number)) + rest
        for (period, name, site), value in tolls.items():
            named = self.layers_named(name) if name else np.flatnonzero(self.of_layers("drives"))
            groups = [g for g, layers in self.toll_groups.items() if set(layers) <= set(named)]
            for group in groups if self.toll_groups else [None]:
                toll[self.toll(site, group, period)] = value
        return toll

    def route_toll(self, number: int) -> int:
        return int(self.by_group.size + self.route_position[number - 1])

    def toll_labels(self) -> tuple[Ints, Ints, Ints]:
        """The group, place and route of each toll, with -1 for what it has not."""
        group, place = np.indices(self.by_group.shape).reshape(2, -1)
        route, none = np.arange(len(self.route_number)), np.full(len(self.route_number), -1)
        group = group if self.toll_groups else np.full(len(group), -1)
        return np.append(group, none), np.append(place, none), np.append(0 * place - 1, route)


# Two factors are the same if they differ by no more than this share, which is rounding.
SAME = 1e-14


@dataclass(frozen=True, eq=False)
class TollPoints:
    """A point is a site, a site for one group of payers, or a listed route.

    site, link, group, route    what each point is, with -1 for what it is not. Sites are numbered
                as the index's places, and links as those of `Supernetwork.roads`.
    charge      loads × points: the cost of one unit of toll
    payers      points × loads: the vehicles that pay, each times its multiple of the toll
    conversion  points × loads: the tolls that charge a given price, if any do
    pricing     loads × loads: the cost to travellers of the tolls for a goal's gradient. Unless
                all feel a toll `alike`, the two differ. A multiplier times `money` is in money.
    """

    index: Index
    site: Ints
    link: Ints
    group: Ints
    route: Ints
    route_layer: Ints

    @classmethod
    def of(cls, index: Index, route_layer: Ints) -> Self:
        """Given the layer of each listed route."""
        group, site, route = index.toll_labels()
        link = np.append(place_among(index.links, index.totals), -1)[site]
        return cls(index, site, link, group, route, route_layer)

    def __len__(self) -> int:
        return len(self.link)

    @cached_property
    def charge(self) -> sparse.csr_array:
        return self._by_load(1 / self._value_of_time)

    @cached_property
    def payers(self) -> sparse.csr_array:
        return sparse.csr_array(self._by_load(self._pays / self.index.of_layers("pce")).T)

    @cached_property
    def conversion(self) -> sparse.csr_array:
        return _scaled(self._value_of_time[self._standing[0]], self._standing[1])

    @cached_property
    def pricing(self) -> sparse.csr_array:
        layer = self._standing[0]
        at_site, on_route = (own[layer] for own in self._cost_per_toll)
        factor = self.money * np.where(self.route < 0, at_site, on_route)
        return sparse.csr_array(self.charge @ _scaled(factor, self.conversion))

    @cached_property
    def money(self) -> float:
        return float(1 / self._cost_per_toll[0].max())

    @cached_property
    def alike(self) -> bool:
        at_site, on_route = self._cost_per_toll
        on_route = on_route[np.flatnonzero(np.bincount(self.route_layer))]
        return np.allclose(np.append(at_site, on_route), at_site.max(), rtol=SAME, atol=0)

    @cached_property
    def _pays(self) -> Floats:
        """By layer. A route has a toll point whoever takes it, though the exempt feel no toll."""
        return np.where(self.index.of_layers("exempt"), 1.0, self.index.of_layers("pays"))

    @cached_property
    def _value_of_time(self) -> Floats:
        """Half the toll is felt as the whole would be at twice the value of time."""
        return np.asarray(self.index.of_layers("value_of_time") / self._pays)

    @cached_property
    def _cost_per_toll(self) -> tuple[Floats, Floats]:
        """By layer, the cost of the toll for one car: at a site, and on a route."""
        felt = ~self.index.of_layers("exempt") / self._value_of_time
        return felt * _toll_units(self.index), felt * self.index.of_layers("pce")

    def _by_load(self, of_layer: Floats) -> sparse.csr_array:
        """Loads × points: this value of each layer, where its load is charged."""
        index = self.index
        point, value = np.zeros(index.traffic.stop, int), np.zeros(index.traffic.stop)
        for points, layers in zip(index.by_group, index.payers, strict=True):
            point[index.by_layer[layers]] = points
            value[index.by_layer[layers]] = of_layer[layers, None]
        point[index.routes], value[index.routes] = index.route_tolls, of_layer[self.route_layer]
        return selection(point, len(self), value)

    @cached_property
    def _standing(self) -> tuple[Ints, sparse.csr_array]:
        """At each point the smallest vehicles that pay stand for all: their layer and loads."""
        index, pce = self.index, self.index.of_layers("pce")
        layers = np.array([own[pce[own].argmin()] for own in index.payers])
        rows = np.arange(index.by_layer.size).reshape(index.by_layer.shape)[layers].ravel()
        at_sites = index.loading[rows]
        at_sites.resize(len(rows), index.traffic.stop)
        on_routes = selection(np.r_[index.routes], index.traffic.stop)
        layer = np.append(np.repeat(layers, len(index.totals)), self.route_layer)
        return layer, sparse.vstack([at_sites, on_routes], format="csr")

    @cached_property
    def passing(self) -> sparse.csr_array:
        """Points × loads: 1 for those who pass a point, whether or not they pay there."""
        index, groups = self.index, list(self.index.toll_groups)
        found = sparse.csr_array(self.payers > 0, dtype=float)
        for k in np.flatnonzero(index.of_layers("exempt")).tolist():
            group = index.group_of(index.layers[k])
            if not groups or group in groups:
                at = (
                    index.by_group[groups.index(group) if group in groups else 0],
                    index.by_layer[k],
                )
                found += sparse.csr_array((np.ones(len(index.totals)), at), found.shape)
        return found

    def gradients(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        """The tolls that one unit of each goal's multiplier brings about: (4.1)."""
        return sparse.csr_array(jacobian @ self.pricing.T @ self.conversion.T)

    @property
    def sizes_differ(self) -> bool:
        """Whether vehicles of different sizes pay the same toll."""
        pce = self.index.of_layers("pce")
        return any(np.ptp(pce[layers]) > 0 for layers in self.index.payers)

    def exempt_loads(self, size: int) -> sparse.csr_array | None:
        """Loads × loads: the part of each load that exempt classes make, if there are any."""
        index = self.index
        exempt = np.repeat(index.of_layers("exempt"), len(index.totals))
        if not exempt.any():
            return None
        rows = index.loading[exempt]
        rows.resize(rows.shape[0], size)
        return sparse.csr_array(rows.T @ selection(index.by_layer.ravel()[exempt], size))

    def unsteerable(self, pattern: sparse.csr_array) -> Flags:
        """The goals that count some of the classes that pay the same toll, and not others."""
        counted, found = pattern > 0, np.zeros(pattern.shape[0], bool)
        for first, *others in self.index.payers:
            for k in others if counted[:, self.index.by_layer.ravel()].nnz else ():
                ours, theirs = (counted[:, self.index.by_layer[j]] for j in (first, k))
                found |= (ours != theirs).sum(axis=1) > 0
        return found


def _toll_units(index: Index) -> Floats:
    """How many times the toll for one car each layer's vehicles pay, by (4.1).

    With tolls by class a vehicle pays for its car equivalents, and otherwise all pay alike. The
    share of a passenger in the flow already allows for the size of the class.
    """
    return np.array([c.pce if index.tolls_by_class or not c.drives else 1.0 for c in index.layers])


def _scaled(factor: Floats, rows: sparse.csr_array) -> sparse.csr_array:
    found = rows.astype(float)
    found.data *= np.repeat(factor, np.diff(rows.indptr))
    found.eliminate_zeros()
    return found
