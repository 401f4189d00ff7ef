"""A study's options, with demand read, links looked up and values of time worked out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import fsum
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, NoDemand, listing
from tollset.io.search import add_blocks, read_demands, with_record
from tollset.labels import Key
from tollset.models.arguments import constant, toll_values
from tollset.models.base import Model, attach, points_at
from tollset.network.arrays import members, offsets
from tollset.network.demand import Demand, Zones
from tollset.network.diagnosis import unpaid_toll_notes
from tollset.network.network import Network, connected
from tollset.network.supernetwork.cases import (
    Case,
    carried_over,
    on_links_of,
    require_like,
    with_all_of,
)
from tollset.network.supernetwork.index import SAME
from tollset.network.supernetwork.layers import toll_columns
from tollset.network.supernetwork.steps import all_trips, sources, taken, with_blocks
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import (
    MODES,
    Modes,
    Period,
    Travellers,
    UserClass,
    names_of,
    require_distinct_names,
)
from tollset.network.units import Units
from tollset.tables.options import ReadingLog
from tollset.typed import Amount, require

SAME_TRAVELLERS = "a variant changes roads, services and tariffs, and must keep the {} of its base"
Valued = TypeVar("Valued", UserClass, Modes)


def resolved(
    given: Travellers, network: Network, cases: Sequence[Case]
) -> tuple[Travellers, Network, list[Case]]:
    """The options as the supernetwork takes them, and the network with any further notes."""
    found, network, log = _options(given, network, cases)
    _require_trips(found, network, log)
    total = fsum(case.probability for case in cases)
    cases = [
        replace(c, probability=c.probability / total, demand=_case_trips(c, found, network, log))
        for c in cases
    ]
    return found, with_record(network, log), cases


def varied(
    s: Supernetwork, cases: Sequence[Case], network: Network | None, changes: Mapping[str, Any]
) -> tuple[Travellers, Network]:
    """The options and the network of a variant of `s`."""
    old, base = s.travellers, s.travellers.base or s.supply
    network = s.network if network is None else _for_trips_of(s, network)
    parts = list[Period | Case]([*old.periods, *cases])
    if edits := [own.network for own in parts if own.network is not None]:
        network = with_all_of(network, [s.network, *edits])
    kept = _on_links(old, s.network, network)
    shares = {c.name: c.share for c in old.classes}
    classes = [
        c if c.share is not None or c.demand is not None else replace(c, share=shares.get(c.name))
        for c in changes.get("classes", kept.classes)
    ]
    edited = [
        replace(
            c, network=carried_over(on_links_of(base.network, c.network), base.network, network)
        )
        for c in cases
        if c.network is not None
    ]
    require_distinct_names(given := replace(kept, **{**changes, "classes": tuple(classes)}), ())
    new, network, _ = _options(given, network, edited)
    _require_same_travellers(old, new)
    if "classes" not in changes:
        added = set(network.link_ids) - set(s.network.link_ids)
        for name in (c.name for c in old.classes if added and c.links is not None):
            raise InputError(
                f"pass the classes too, to say if {name} may use link {listing(added)}"
            )
    if old.generates_routes and not network.has_layout_of(s.network):
        raise InputError("with generated routes, a variant needs the same links as its base")
    connected(all_trips(network, new))
    # The trips of the base keep their order, which is that of its classes and periods.
    classes = sorted(new.classes, key=lambda c: old.class_names.index(c.name))
    periods = sorted(new.periods, key=lambda p: old.period_names.index(p.name))
    new = replace(new, classes=tuple(classes), periods=tuple(periods), trips=old.trips, base=base)
    return new, network


def _for_trips_of(s: Supernetwork, network: Network) -> Network:
    """With the study's trips, and with its zones first and in their order."""
    old, zones = s.network, network.zones
    place = {zone: z for z, zone in enumerate(zones.ids)}
    if lacking := [zone for zone in old.zones.ids if zone not in place]:
        raise InputError(f"a variant needs all zones of its base, and lacks {listing(lacking)}")
    order = np.array(list(dict.fromkeys([*map(place.get, old.zones.ids), *place.values()])))
    if len(own := network.demand):
        origin, destination = np.argsort(order)[np.array([own.origin, own.destination])]
        if not _are_same(Demand.of(origin, destination, own.volume), old.demand):
            raise InputError(SAME_TRAVELLERS.format("trips") + ". Edit study.network")
    start, node = offsets(np.diff(zones.start)[order]), zones.node[members(zones.start, order)]
    zones = Zones([zones.ids[z] for z in order], start, node)
    return replace(network, zones=zones, demand=old.demand)


def _on_links(travellers: Travellers, old: Network, network: Network) -> Travellers:
    """The same options for another network. What was stated for a link goes with the link."""
    ids = set(network.link_ids)

    def kept(links: Any) -> Any:
        if isinstance(links, Mapping):
            return {a: value for a, value in links.items() if a in ids}
        return links if isinstance(links, str | None) else [a for a in links if a in ids]

    def period(own: Period) -> Period:
        roads = own.network and carried_over(own.network, old, network)
        return replace(own, network=roads, closed=kept(own.closed))

    return replace(
        travellers,
        classes=tuple(
            replace(c, links=kept(c.links), existing_tolls=kept(c.existing_tolls))
            for c in travellers.classes
        ),
        modes=travellers.modes and replace(travellers.modes, links=kept(travellers.modes.links)),
        periods=tuple(map(period, travellers.periods)),
        areas={name: kept(links) for name, links in travellers.areas.items()},
        toll_road=kept(travellers.toll_road),
    )


def _require_same_travellers(old: Travellers, new: Travellers) -> None:
    for what, own in old.behaviour.items():
        if own != new.behaviour[what]:
            raise InputError(SAME_TRAVELLERS.format(what))
    before, after = (
        {
            "shares": {c.name: c.share for c in own.classes},
            "sizes of vehicles": {c.name: c.pce for c in own.classes},
            "trips": {p.name: p.scale for p in own.periods},
        }
        for own in (old, new)
    )
    for what in (what for what, own in before.items() if own != after[what]):
        raise InputError(SAME_TRAVELLERS.format(what))
    if not all(
        key in old.trips and _are_same(own, old.trips[key]) for key, own in new.trips.items()
    ):
        raise InputError(SAME_TRAVELLERS.format("trips") + ". Leave them out")


def _are_same(ours: Demand, theirs: Demand) -> bool:
    return ours.has_pairs_of(theirs) and np.allclose(ours.volume, theirs.volume, SAME, 0)


def _options(
    given: Travellers, network: Network, cases: Sequence[Case]
) -> tuple[Travellers, Network, ReadingLog]:
    units, modes = given.units, given.modes
    if units is not None:
        _require_units_of(network, units)
    labels = replace(given.labels, cases=[case.name for case in cases])
    sharing = [names_of(c)[-1] for c in given.classes if c.share is not None]
    log = ReadingLog(labels, sharing, takes_options=False)
    given = replace(given, trips={**given.trips, **_trips(given, network, log)})
    network = _with_variants(_with_zones_of(given, network), given.periods, cases)
    classes = tuple(_resolved(_valued(c, units), network) for c in given.classes)
    if modes is not None:
        if classes and modes.value_of_time:
            raise InputError("with classes, each class has its value of time, and the modes none")
        links = None if modes.links is None else [network.link(a) for a in modes.links]
        modes = replace(modes if classes else _valued(modes, units), links=links, public_trips=None)
    elif units and units.money and not units.per_hour and not classes:
        raise InputError(f"tolls in {units.money} need a value of time: give the units per_hour")
    areas = {name: _area(name, links, network) for name, links in given.areas.items()}
    periods = tuple(_period(own, network) for own in given.periods)
    toll_road = list(dict.fromkeys(map(network.link, given.toll_road)))
    found = replace(given, classes=classes, modes=modes, areas=areas, periods=periods)
    for name in (c.existing_tolls for c in classes if isinstance(c.existing_tolls, str)):
        settled = unpaid_toll_notes(toll_columns(network, labels.periods, name))
        network = replace(network, notes=tuple(n for n in network.notes if n not in settled))
    return replace(found, toll_road=toll_road), network, log


def _period(given: Period, network: Network) -> Period:
    roads = given.network and on_links_of(network, given.network)
    return replace(given, demand=None, network=roads, closed=list(map(network.link, given.closed)))


def _trips(given: Travellers, network: Network, log: ReadingLog) -> dict[Key, Demand]:
    """The table of all that the classes, the periods and the modes state."""
    stated = {Key(user_class=c.name): c.demand for c in given.classes}
    stated |= {Key(p.name): p.demand for p in given.periods}
    stated[Key(mode=MODES[1])] = given.modes and given.modes.public_trips
    found: dict[Key, Demand] = {}
    for key, source in stated.items():
        with _concerning("public_trips" if key.mode else str(key)):
            add_blocks(found, {} if source is None else read_demands(source, network, log, key))
    for p in given.periods:
        if p.network is not None and _has_own_trips(p.network, network):
            found.setdefault(Key(p.name), p.network.demand.scaled(p.hours * p.scale))
    return found


def _with_zones_of(travellers: Travellers, network: Network) -> Network:
    """Where routes may not cross the ends of trips, that holds for those of all blocks."""
    if not network.details.bars_trip_ends or not travellers.trips:
        return network
    through = network.through.copy()
    for own in travellers.trips.values():
        through[own.origin] = through[own.destination] = False
    return replace(network, through=through)


def _with_variants(network: Network, periods: Sequence[Period], cases: Sequence[Case]) -> Network:
    variants, parts = [], list[Period | Case]([*periods, *cases])
    for own in parts:
        if own.network is not None:
            with _concerning(f"{type(own).__name__.lower()} {own.name}"):
                require_like(network, own.network, may_close=isinstance(own, Case))
            variants.append(own.network)
    return with_all_of(network, variants)


def _require_trips(travellers: Travellers, network: Network, log: ReadingLog) -> None:
    """Everyone must have some, and someone must make all that are given."""
    each, used = sources(travellers), taken(travellers)
    if lacking := [key for key, own in each.items() if own is None]:
        raise InputError(f"there are no trips for {lacking[0]}: it needs a share or a demand")
    for key, own in travellers.trips.items():
        with _concerning("public_trips" if key.mode else str(key)):
            # Trips for the hour may well be overruled in every period.
            if key not in used and not key.user_class:
                raise InputError("no class takes a share of these trips: give them by class")
            connected(replace(network, demand=own))
    hourly = {key.period for key, own in each.items() if own and not own[0].period}
    for name in (p.name for p in travellers.periods if p.scale != 1 and p.name not in hourly):
        raise InputError(f"period {name}: its demand is all its trips, so it can have no scale")
    files = {entry.source for entry in network.account.entries if entry.role == "demand"}
    by_class = files & {ledger.source for _, ledger in log.ledgers if "class" in ledger.uses}
    if Key() in used and by_class:
        raise InputError(
            f"{min(by_class)} has trips by class, so no class can take a share of them all: "
            "give each class that file"
        )
    if Key() in used and network.details.no_demand and not len(network.demand):
        raise NoDemand(network.details.no_demand)
    if travellers.classes and not log.sharing and len(network.demand) and not by_class:
        log.notes.append("No class takes a share of the network's own demand, so it is not loaded.")


def _case_trips(
    case: Case, travellers: Travellers, network: Network, log: ReadingLog
) -> dict[Key, Demand] | None:
    with _concerning(f"case {case.name}"):
        within = Key(case=case.name)
        found = {} if case.demand is None else read_demands(case.demand, network, log, within)
        if case.network is not None and _has_own_trips(case.network, network):
            found.setdefault(Key(), case.network.demand)
        if found and found.keys() - taken(with_blocks(network, travellers, found)[1]):
            raise InputError("nobody would make its trips: give them by period or by class")
        for own in found.values():
            connected(replace(network, demand=own))
    return found or None


def _resolved(user_class: UserClass, network: Network) -> UserClass:
    links, tolls = user_class.links, user_class.existing_tolls
    require("existing_tolls", tolls, Mapping[Any, Amount] | str | None)
    if not isinstance(tolls, str | None):
        tolls = {network.link(a): float(toll) for a, toll in tolls.items() if toll}
    links = None if links is None else [network.link(a) for a in links]
    return replace(user_class, demand=None, links=links, existing_tolls=tolls)


def _require_units_of(network: Network, units: Units) -> None:
    details = network.details
    for stated, read in (units.time, details.time_unit), (units.length, details.length_unit):
        if stated and read and stated != read:
            raise InputError(f"the units say {stated}, but the network was read in {read}")


def _valued(travellers: Valued, units: Units | None) -> Valued:
    """With a value of time in money for one unit of cost."""
    per_hour, name = getattr(travellers, "per_hour", None), getattr(travellers, "name", "the modes")
    if per_hour and not (units and units.money):
        raise InputError(f"{name} has a value per_hour, so the study needs units with money")
    if not units or not units.money or travellers.value_of_time:
        return travellers
    if not (per_hour := per_hour or units.per_hour):
        raise InputError(f"tolls in {units.money} need a value of time for {name}: give per_hour")
    stated: dict[str, Any] = {"per_hour": None} if isinstance(travellers, UserClass) else {}
    return replace(travellers, value_of_time=units.value_of_time(per_hour), **stated)


def _area(name: str, links: Any, network: Network) -> list[Any]:
    if name in map(str, network.link_ids):
        raise InputError(f"an area's name must be no link's id, as {name!r} is")
    if not (ids := [network.link(a) for a in links]):
        raise InputError(f"the area {name} needs a list of links")
    return list(dict.fromkeys(ids))


def _has_own_trips(edited: Network, usual: Network) -> bool:
    is_same = _are_same(edited.demand, usual.demand)
    return not is_same and (len(edited.demand) > 0 or not edited.details.no_demand)


@contextmanager
def _concerning(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def charge_today(model: Model, tolls: Any) -> None:
    """Add these to the tolls that the model's travellers pay today."""
    s = model.supernetwork
    with _concerning("today"):
        given = toll_values(model, tolls)
        if any(group and group not in s.index.toll_groups for _, group, _ in given):
            raise InputError("tolls for one class need a study with tolls_by_class")
        if twice := [key[-1] for key in given if key in s.travellers.today]:
            raise InputError(f"the toll on {twice[0]} is given twice")
    today = {
        **s.travellers.today,
        **{key: float(pyo.value(constant(toll))) for key, toll in given.items()},
    }
    # Rules and the search take only the tolls that the model has mentioned.
    points_at(model, list(dict.fromkeys(site for *_, site in today)))
    attach(model, replace(s, travellers=replace(s.travellers, today=today)))
