"""A model's flows and tolls by site. A site is a link, a listed turn, a journey or an area.

    site            flow          by class               toll
    link a          flow[a]       class_flow[k, a]       toll[a]
    Turn(a, b)      turn_flow     class_turn_flow        turn_toll[a, b]
    Journey(i, j)   journey_flow  class_journey_flow     journey_toll[i, j]
    area name       area_flow     class_area_flow        area_toll[name]

Where tolls differ by class or mode, its name comes first in their index. Turns are many, so their
variables exist only once the model mentions them.

A study with periods has these in a block for each, `period[name]`. The flows of the model itself
are then the day's totals, and a rule on one of its tolls holds in each period.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias, cast

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from tollset.errors import InputError, suggestion
from tollset.network.supernetwork.index import Area, Departure, Site
from tollset.network.supernetwork.travellers import TARIFFS
from tollset.network.turns import Journey, Turn

# A study's model, an open problem's model, or a block of either.
Model: TypeAlias = BlockData
# A number or a Pyomo expression, which may be a single variable or parameter.
Expression: TypeAlias = NumericValue


@dataclass(frozen=True)
class SiteKind:
    """The names of a model's components for the sites of one type."""

    sites: str
    flow: str
    class_flow: str
    toll: str

    def labels(self, key: Hashable) -> tuple[str | None, Site]:
        """The class or group, if there is one, and the site, in the index of such a variable."""
        *first, last = key if isinstance(key, tuple) else (key,)
        site: Site = Area(last) if self is AREAS else Departure() if self is DEPARTURES else last
        if self in (TURNS, JOURNEYS):
            site = (Turn if self is TURNS else Journey)(first.pop(), last)
        return first[0] if first else None, site


LINKS = SiteKind("links", "flow", "class_flow", "toll")
TURNS = SiteKind("turns", "turn_flow", "class_turn_flow", "turn_toll")
AREAS = SiteKind("areas", "area_flow", "class_area_flow", "area_toll")
JOURNEYS = SiteKind("journeys", "journey_flow", "class_journey_flow", "journey_toll")
# Under a cap, these count the trips that pay it. Their toll is never set.
DEPARTURES = SiteKind("departures", "departure_flow", "class_departure_flow", "departure_toll")
KINDS = {Turn: TURNS, Journey: JOURNEYS, Area: AREAS, Departure: DEPARTURES}


def periods_of(model: Model) -> list[Model]:
    """The blocks with flows and tolls of their own: those of a day's periods, or else itself."""
    return list(model.period.values()) if model.supernetwork.parts else [model]


def in_period(model: Model, period: str | None) -> Model:
    return model.period[period] if model.supernetwork.parts else model


def period_named(model: Model, name: str) -> Model:
    names = list(model.periods) if model.supernetwork.parts else []
    if name not in names:
        hint = suggestion(name, names) if names else "the study has none"
        raise InputError(f"there is no period '{name}': {hint}")
    return model.period[name]


def name_of(block: Model) -> str | None:
    """The period that a block stands for; None for a whole model."""
    return None if block.supernetwork.parts else block.supernetwork.index.periods[0]


def hours_of(block: Model) -> float:
    """How many times a block's capacities count."""
    return float(sum(period.hours for period in block.supernetwork.travellers.periods) or 1)


def whole(model: Model) -> Model:
    """The model that a period's block belongs to, or else the model itself."""
    return model if name_of(model) is None else model.parent_block()


def kind_of(site: Site) -> SiteKind:
    return KINDS.get(type(site), LINKS)


def kinds(model: Model) -> list[SiteKind]:
    """The kinds of site that the model has."""
    index = model.supernetwork.index
    return [LINKS, *(kind for kind in KINDS.values() if getattr(index, kind.sites))]


def key_of(site: Site) -> tuple[Hashable, ...]:
    """Its index in a model's components."""
    if isinstance(site, Turn | Journey):
        return tuple(vars(site).values())
    return (str(site) if isinstance(site, Area | Departure) else site,)


def _member(model: Model, name: str, site: Site, first: str | None) -> VarData:
    key = key_of(site)
    return model.component(name)[key if first is None else (first, *key)]


def flow_at(model: Model, site: Site, layer: str | None = None) -> VarData:
    """The car equivalents at a site, or the vehicles of one layer."""
    kind = kind_of(site)
    return _member(model, kind.flow if layer is None else kind.class_flow, site, layer)


def toll_at(model: Model, site: Site, group: str | None = None) -> VarData:
    return _member(model, kind_of(site).toll, site, group)


def load_term(model: Model, load: int) -> Expression:
    """The flow at a site, or that of a layer there, in car equivalents."""
    period, layer, site = model.supernetwork.index.label(load)
    model = in_period(model, period)
    return flow_at(model, site) if layer is None else layer.pce * flow_at(model, site, layer.name)


class TollPoint(NamedTuple):
    """A place where a toll can be charged. `link` is its site, or None for a listed route.

    `key` is the site, after the period if a whole day was asked and the `group` that pays if tolls
    differ by class; or the route's number.
    """

    name: Hashable
    toll: VarData
    link: Site | None
    key: Hashable
    group: str | None = None
    period: str | None = None

    @property
    def booth(self) -> Hashable:
        """Its name, but for the period."""
        return self.name if self.period is None else _name(self.group, self.link)

    def payers(self, model: Model) -> Expression:
        """The vehicles that pay, each times its multiple of the toll."""
        if self.link is None:
            s = model.supernetwork
            pair = s.index.choice_pair[
                s.index.route_load(cast(int, self.key)) - s.index.choices.start
            ]
            pays = s.index.layers[s.pairs.layer[pair]].pays
            return model.route_flow[self.key] * (pays or 1)
        model = in_period(model, self.period)
        s = model.supernetwork
        if not s.index.classes:
            return flow_at(model, self.link)
        layers = (
            range(len(s.index.classes)) if self.group is None else s.index.toll_groups[self.group]
        )
        paying = {c.name: c.pays for c in map(s.index.classes.__getitem__, layers) if c.pays}
        flows = [flow_at(model, self.link, name) * pays for name, pays in paying.items()]
        return sum(flows[1:], flows[0])


def cap_payments(model: Model) -> Expression:
    """What the trips that reach a cap pay in all."""
    s = model.supernetwork
    capped = dict.fromkeys(c.name for c in s.index.classes if c.tariff == TARIFFS[1])
    trips = (flow_at(m, Departure(), name) for m in periods_of(model) for name in capped)
    return (s.travellers.trip_cap or 0) * pyo.quicksum(trips)


def _name(group: str | None, site: Site) -> Hashable:
    if group is not None:
        return f"{group} on {site}"
    return str(site) if isinstance(site, Turn | Journey | Departure) else site


def _point(
    model: Model, period: str | None, group: str | None, site: Site, toll: VarData
) -> TollPoint:
    name, key = _name(group, site), site if group is None else (group, site)
    if period is not None:
        name = f"{name} in {period}"
        if model.supernetwork.parts:
            key = (period, site) if group is None else (period, group, site)
    return TollPoint(name, toll, site, key, group, period)


def points_at(model: Model, sites: Sequence[Site]) -> list[TollPoint]:
    """The tolls at these sites, by period and then by group."""
    index = model.supernetwork.index
    return [
        _point(model, period, group, site, toll_at(block, site, group))
        for period, block in zip(index.periods, periods_of(model), strict=True)
        for group in index.toll_groups or [None]
        for site in sites
    ]


def all_toll_points(model: Model) -> list[TollPoint]:
    """Every toll that exists, with those of the links first."""
    blocks = list(zip(model.supernetwork.index.periods, periods_of(model), strict=True))
    points = [
        _point(model, period, *kind.labels(key), toll)
        for kind in kinds(model)
        for period, block in blocks
        for key, toll in block.component(kind.toll).items()
    ]
    routes = () if model.supernetwork.routes is None else sorted(model.route_toll.keys())
    return points + [TollPoint(f"route {r}", model.route_toll[r], None, r) for r in routes]


def toll_points(model: Model) -> list[TollPoint]:
    """The tolls that can be other than zero: in a toll problem's model, its `tollable` ones."""
    points, tollable = all_toll_points(model), model.component("tollable")
    if model.component("toll_set") is None or tollable is None:
        return points
    names = set(tollable)
    return [point for point in points if point.name in names]


def sites_in_use(model: Model) -> list[Site]:
    """All links, journeys and areas, and the turns whose flow or toll the model has mentioned."""
    s, mentioned = model.supernetwork, set[Hashable]()
    names = (TURNS.flow, TURNS.class_flow, TURNS.toll) if s.index.turns else ()
    for block, name in product([whole(model), *periods_of(whole(model))], names):
        if (component := block.component(name)) is not None and component.ctype is pyo.Var:
            mentioned.update(TURNS.labels(key)[1] for key in component)
    return [
        *s.network.link_ids,
        *(turn for turn in s.index.turns if turn in mentioned),
        *s.index.journeys,
        *s.index.areas,
    ]


def namesake(member: Component, model: Model) -> Component:
    """A flow, cost or toll of one model, in another of the same study."""
    period = name_of(member.parent_block())
    block = model if period is None else model.period[period]
    return block.component(member.parent_component().local_name)[member.index()]
