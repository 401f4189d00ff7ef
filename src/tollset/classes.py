"""A study's options, with demand read, links looked up and values of time worked out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import fsum
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, NoDemand
from tollset.io.trips import add_blocks, read_demands, with_record
from tollset.labels import Key
from tollset.models.arguments import constant, toll_values
from tollset.models.base import Model, attach
from tollset.models.sites import points_at
from tollset.network.demand import Demand
from tollset.network.diagnosis import unpaid_toll_notes
from tollset.network.network import Network, connected
from tollset.network.supernetwork.cases import Case, on_links_of, require_like, with_all_of
from tollset.network.supernetwork.layers import toll_columns
from tollset.network.supernetwork.travellers import (
    MODES,
    Modes,
    Period,
    Travellers,
    UserClass,
    names_of,
)
from tollset.network.supernetwork.trips import sources, taken, with_blocks
from tollset.network.units import Units
from tollset.tables.ledger import ReadingLog
from tollset.typed import Amount, require

Valued = TypeVar("Valued", UserClass, Modes)


def resolved(
    given: Travellers, network: Network, cases: Sequence[Case]
) -> tuple[Travellers, Network, list[Case]]:
    """The options as the supernetwork takes them, and the network with any further notes."""
    units, modes = given.units, given.modes
    if units is not None:
        _require_units_of(network, units)
    labels = replace(given.labels, cases=[case.name for case in cases])
    sharing = [names_of(c)[-1] for c in given.classes if c.share is not None]
    log = ReadingLog(labels, sharing, takes_options=False)
    given = replace(given, trips=_trips(given, network, log))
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
    found = replace(given, classes=classes, modes=modes, areas=areas, periods=periods)
    _require_trips(found, network, log)
    total = fsum(case.probability for case in cases)
    cases = [
        replace(c, probability=c.probability / total, demand=_case_trips(c, found, network, log))
        for c in cases
    ]
    for name in (c.existing_tolls for c in classes if isinstance(c.existing_tolls, str)):
        settled = unpaid_toll_notes(toll_columns(network, labels.periods, name))
        network = replace(network, notes=tuple(n for n in network.notes if n not in settled))
    return found, with_record(network, log), cases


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
    ours, theirs = edited.demand, usual.demand
    is_same = ours.has_pairs_of(theirs) and np.array_equal(ours.volume, theirs.volume)
    return not is_same and (len(ours) > 0 or not edited.details.no_demand)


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
