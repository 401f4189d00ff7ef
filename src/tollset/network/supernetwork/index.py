"""The labels of loads and tolls, and the one place that knows where each stands in its vector.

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
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, selection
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
