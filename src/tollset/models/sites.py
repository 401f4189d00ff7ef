"""A model's flows and tolls by site. A site is a link, a listed turn or an area.

    site            flow          by class               toll
    link a          flow[a]       class_flow[k, a]       toll[a]
    Turn(a, b)      turn_flow     class_turn_flow        turn_toll[a, b]
    area name       area_flow     class_area_flow        area_toll[name]

Where tolls differ by class or mode, its name comes first in their index. Turns are many, so their
variables exist only once the model mentions them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from tollset.network.supernetwork.index import Area, Site
from tollset.network.turns import Turn

# A study's model, an open problem's model, or a block of either.
Model: TypeAlias = pyo.Block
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
        site = Turn(first.pop(), last) if self is TURNS else Area(last) if self is AREAS else last
        return first[0] if first else None, site


LINKS = SiteKind("links", "flow", "class_flow", "toll")
TURNS = SiteKind("turns", "turn_flow", "class_turn_flow", "turn_toll")
AREAS = SiteKind("areas", "area_flow", "class_area_flow", "area_toll")


def kind_of(site: Site) -> SiteKind:
    return TURNS if isinstance(site, Turn) else AREAS if isinstance(site, Area) else LINKS


def kinds(model: Model) -> list[SiteKind]:
    """The kinds of site that the model has."""
    index = model.supernetwork.index
    return [LINKS] + [TURNS] * bool(index.turns) + [AREAS] * bool(index.areas)


def _member(model: Model, name: str, site: Site, first: str | None) -> VarData:
    key = (site.from_link, site.to_link) if isinstance(site, Turn) else (site,)
    return model.component(name)[key if first is None else (first, *key)]


def flow_at(model: Model, site: Site, layer: str | None = None) -> VarData:
    """The car equivalents at a site, or the vehicles of one layer."""
    kind = kind_of(site)
    return _member(model, kind.flow if layer is None else kind.class_flow, site, layer)


def toll_at(model: Model, site: Site, group: str | None = None) -> VarData:
    return _member(model, kind_of(site).toll, site, group)


def load_term(model: Model, load: int) -> Expression:
    """The flow at a site, or that of a layer there, in car equivalents."""
    _, layer, site = model.supernetwork.index.label(load)
    return flow_at(model, site) if layer is None else layer.pce * flow_at(model, site, layer.name)


class TollPoint(NamedTuple):
    """A place where a toll can be charged. `link` is its site, or None for a listed route.

    `key` is the site, after the group that pays if tolls differ by class; or the route's number.
    """

    name: Hashable
    toll: VarData
    link: Site | None
    key: Hashable

    @property
    def group(self) -> str | None:
        return self.key[0] if isinstance(self.key, tuple) else None

    def payers(self, model: Model) -> Expression:
        """The vehicles that pay."""
        s = model.supernetwork
        if self.link is None:
            return model.route_flow[self.key]
        if not s.index.classes:
            return flow_at(model, self.link)
        layers = (
            range(len(s.index.classes)) if self.group is None else s.index.toll_groups[self.group]
        )
        paying = [s.index.classes[k].name for k in layers if not s.index.classes[k].exempt]
        flows = [flow_at(model, self.link, name) for name in paying]
        return sum(flows[1:], flows[0])


def _point(group: str | None, site: Site, toll: VarData) -> TollPoint:
    if group is not None:
        return TollPoint(f"{group} on {site}", toll, site, (group, site))
    return TollPoint(str(site) if isinstance(site, Turn) else site, toll, site, site)


def points_at(model: Model, sites: Sequence[Site]) -> list[TollPoint]:
    """The tolls at these sites, group by group."""
    groups = model.supernetwork.index.toll_groups or [None]
    return [_point(g, site, toll_at(model, site, g)) for g in groups for site in sites]


def all_toll_points(model: Model) -> list[TollPoint]:
    """Every toll that exists, with those of the links first."""
    points = [
        _point(*kind.labels(key), toll)
        for kind in kinds(model)
        for key, toll in model.component(kind.toll).items()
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
    """All links and areas, and the turns whose flow or toll the model has mentioned."""
    s, mentioned = model.supernetwork, set[Hashable]()
    for name in (TURNS.flow, TURNS.class_flow, TURNS.toll) if s.index.turns else ():
        if (component := model.component(name)) is not None and component.ctype is pyo.Var:
            mentioned.update(TURNS.labels(key)[1] for key in component)
    return [
        *s.network.link_ids,
        *(turn for turn in s.index.turns if turn in mentioned),
        *s.index.areas,
    ]
