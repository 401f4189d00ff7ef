"""A study's options, with demand read, links looked up and values of time worked out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from math import fsum
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, suggestion
from tollset.io.detect import read_by_period, read_demand, with_record
from tollset.models.arguments import constant, toll_values
from tollset.models.base import Model, attach
from tollset.models.sites import points_at
from tollset.network.demand import Demand
from tollset.network.diagnosis import unpaid_toll_notes
from tollset.network.network import Network, connected
from tollset.network.supernetwork.cases import (
    Case,
    in_case,
    on_links_of,
    require_like,
)
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import (
    Modes,
    Part,
    Period,
    Travellers,
    UserClass,
    names_of,
)
from tollset.network.units import Units
from tollset.tables.ledger import ReadingLog
from tollset.typed import Amount, require

Valued = TypeVar("Valued", UserClass, Modes)


def resolved(given: Travellers, network: Network) -> tuple[Travellers, Network]:
    """The options as the supernetwork takes them, and the network with any further notes."""
    units, modes = given.units, given.modes
    if units is not None:
        _require_units_of(network, units)
    record = ReadingLog(given.period_names)
    given = replace(given, classes=tuple(_with_trips(c, network, record) for c in given.classes))
    periods = _periods(given, network, record)
    classes, network = _classes(
        [_valued(c, units) for c in given.classes], network, periods, record
    )
    if modes is not None:
        if classes and modes.value_of_time:
            raise InputError("with classes, each class has its value of time, and the modes none")
        links = None if modes.links is None else [network.link(a) for a in modes.links]
        modes = replace(modes if classes else _valued(modes, units), links=links)
    elif units and units.money and not units.per_hour and not classes:
        raise InputError(f"tolls in {units.money} need a value of time: give the units per_hour")
    if modes is not None and modes.public_trips is not None:
        own = ReadingLog(given.period_names)
        with _concerning("public_trips"):
            public = _public_trips(
                modes.public_trips, replace(given, classes=classes), network, own
            )
        modes, network = replace(modes, public_trips=public), with_record(network, own)
    areas = {name: _area(name, links, network) for name, links in given.areas.items()}
    return replace(given, classes=classes, modes=modes, areas=areas, periods=periods), network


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


def _is_by(names: Iterable[str], demand: Any) -> bool:
    """Whether trips are given apart for some of these periods or classes."""
    return isinstance(demand, Mapping) and not demand.keys().isdisjoint(names)


def _by_name(names: list[str], demand: Any, what: str) -> dict[str | None, Any]:
    if not _is_by(names, demand):
        return {} if demand is None else {None: demand}
    for name in demand:
        if name not in names:
            raise InputError(f"there is no {what} {name!r}: {suggestion(str(name), names)}")
    return dict(demand)


def _with_trips(own: UserClass, network: Network, record: ReadingLog) -> UserClass:
    if own.demand is None or isinstance(own.demand, Demand) or _is_by(record.periods, own.demand):
        return own
    return replace(own, demand=read_by_period(own.demand, network, record))


def _read(demand: Any, network: Network, record: ReadingLog, period: str | None) -> Demand:
    found = (
        demand
        if isinstance(demand, Demand)
        else read_demand(demand, network, record, period=period)
    )
    return connected(replace(network, demand=found)).demand


def _by_class(
    travellers: Travellers, given: Any, network: Network, record: ReadingLog, period: str | None
) -> dict[str | None, Any]:
    """The parts of a class that was split share its trips."""
    found = _by_name([name for c in travellers.classes for name in names_of(c)], given, "class")
    parts = [c for c in travellers.classes if isinstance(c, Part) and c.parent in found]
    whole = {c.parent: _read(found[c.parent], network, record, period) for c in parts}
    shares: dict[str | None, Any] = {c.name: whole[c.parent].scaled(1 / c.count) for c in parts}
    return shares | {name: own for name, own in found.items() if name not in whole}


def _periods(given: Travellers, network: Network, record: ReadingLog) -> tuple[Period, ...]:
    names, classes, found = [p.name for p in given.periods], given.classes, []
    by_class = {
        c.name: _by_name(names, c.demand, "period") for c in classes if _is_by(names, c.demand)
    }
    for period in given.periods:
        with _concerning(f"period {period.name}"):
            demand = _by_class(given, period.demand, network, record, period.name)
            for name, own in by_class.items():
                if (name in demand) == (period.name in own):
                    raise InputError(
                        f"give the trips of {name} once: in the class or in the period"
                    )
                demand[name] = own.get(period.name, demand.get(name))
            shared = not classes or any(
                c.share is not None and c.name not in demand for c in classes
            )
            if None in demand and not shared:
                raise InputError("no class takes a share of its demand: give that by class")
            hourly = any(c.share is None and c.name not in demand for c in classes)
            if period.scale != 1 and not hourly and (None in demand or not shared):
                raise InputError("its demand is all its trips, so it can have no scale")
            demand = {
                name: _read(own, network, record, period.name) for name, own in demand.items()
            }
            if (roads := period.network) is not None:
                require_like(network, roads, may_close=False)
                if None not in demand and not _same_trips(roads, network):
                    demand[None] = roads.demand.scaled(period.hours * period.scale)
                at = np.array([network.position(a) for a in roads.link_ids])
                roads = on_links_of(network, roads, at)
            closed = [network.link(a) for a in period.closed]
            found.append(replace(period, demand=demand or None, network=roads, closed=closed))
    return tuple(found)


def resolved_cases(given: Sequence[Case], s: Supernetwork) -> tuple[list[Case], ReadingLog]:
    """With their demand read, and probabilities that add up to exactly 1."""
    total = fsum(case.probability for case in given)
    record = ReadingLog(s.travellers.period_names)
    found = []
    for case in given:
        with _concerning(f"case {case.name}"):
            demand = _case_demand(case, s, record)
        found.append(replace(case, probability=case.probability / total, demand=demand or None))
        if not case.has_only_factors:
            in_case(s, found[-1])
    return found, record


def _by_period_and_class(
    given: Any, travellers: Travellers, network: Network, record: ReadingLog
) -> dict[Any, Demand]:
    if not isinstance(given, Mapping | Demand | None):
        given = read_by_period(given, network, record)
    return {
        (when, who): _read(own, network, record, when)
        for when, trips in _by_name(record.periods, given, "period").items()
        for who, own in _by_class(travellers, trips, network, record, when).items()
    }


def _case_demand(case: Case, s: Supernetwork, record: ReadingLog) -> dict[Any, Demand]:
    periods, classes = s.travellers.periods, s.travellers.classes
    demand = _by_period_and_class(case.demand, s.travellers, s.network, record)
    if case.network is not None:
        require_like(s.network, case.network, may_close=True)
        if not _same_trips(case.network, s.network):
            demand.setdefault((None, None), case.network.demand)
    shared = [c.name for c in classes if c.share is not None] if classes else [None]
    for when, who in demand:
        # The classes that would take these trips, in the periods that have none of their own.
        takers = set(shared if who is None else [who])
        own = [(p.demand or {}).keys() for p in periods if when in (None, p.name)] or [set()]
        if not any(takers - keys and (when or who or None not in keys) for keys in own) and not (
            when and who
        ):
            raise InputError("nobody would make its trips: give them by period or by class")
    return demand


def _same_trips(one: Network, other: Network) -> bool:
    ours, theirs = one.demand, other.demand
    return ours.has_pairs_of(theirs) and np.array_equal(ours.volume, theirs.volume)


@contextmanager
def _concerning(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def _classes(
    given: list[UserClass], network: Network, periods: Sequence[Period], record: ReadingLog
) -> tuple[tuple[UserClass, ...], Network]:
    names, none = [period.name for period in periods], network.demand.scaled(0)
    given = [replace(c, demand=none) if _is_by(names, c.demand) else c for c in given]
    own = tuple(_resolved(user_class, network) for user_class in given)
    if own and len(network.demand) and all(c.share is None for c in own):
        record.notes.append(
            "No class takes a share of the network's own demand, so it is not loaded."
        )
    paid = {c.existing_tolls for c in given if isinstance(c.existing_tolls, str)}
    if settled := unpaid_toll_notes(paid):
        network = replace(network, notes=tuple(n for n in network.notes if n not in settled))
    return own, with_record(network, record)


def _resolved(user_class: UserClass, network: Network) -> UserClass:
    links, tolls = user_class.links, user_class.existing_tolls
    return replace(
        user_class,
        links=None if links is None else [network.link(a) for a in links],
        existing_tolls=None if tolls is None else _existing_tolls(tolls, network),
    )


def _existing_tolls(tolls: Any, network: Network) -> dict[Any, float]:
    if isinstance(tolls, str):
        columns = network.details.link_columns
        if tolls not in columns:
            hint = suggestion(tolls, columns) if columns else "they have none of the user's own"
            raise InputError(f"the links have no column '{tolls}' of existing tolls: {hint}")
        tolls = {a: toll or 0 for a, toll in zip(network.link_ids, columns[tolls], strict=True)}
    require("existing_tolls", tolls, Mapping[Any, Amount] | str)
    return {network.link(a): float(toll) for a, toll in tolls.items() if toll}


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


def _public_trips(
    given: Any, travellers: Travellers, network: Network, record: ReadingLog
) -> dict[Any, Demand]:
    """For each period and class. Trips for no class in particular go by the classes' shares."""
    stated, found, used = _by_period_and_class(given, travellers, network, record), {}, set()
    classes: list[Any] = [(c.name, c.share) for c in travellers.classes] or [(None, 1.0)]
    periods: list[Any] = [(p.name, p.hours * p.scale) for p in travellers.periods] or [(None, 1.0)]
    for (period, hours), (name, share) in product(periods, classes):
        factors = {(period, name): 1.0, (None, name): hours}
        if share is not None:
            factors = {**factors, (period, None): share, (None, None): share * hours}
        key = next((key for key in factors if key in stated), None)
        found[period, name] = stated[key].scaled(factors[key]) if key else network.demand.scaled(0)
        used.add(key)
    if stated.keys() - used:
        raise InputError("no class takes a share of them: give them by class")
    return found
