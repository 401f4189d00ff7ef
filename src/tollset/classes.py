"""A study's options, with demand read, links looked up and values of time worked out."""

from dataclasses import replace
from math import isfinite
from typing import Any, TypeVar

from tollset.errors import InputError, listing, suggestion
from tollset.io.detect import read_demand, with_record
from tollset.io.tables.options import Reading
from tollset.network.demand import Demand
from tollset.network.diagnosis import unpaid_toll_notes
from tollset.network.network import Network
from tollset.network.supernetwork.travellers import (
    Modes,
    Travellers,
    UserClass,
    states_value_of_time,
)
from tollset.network.units import Units

Valued = TypeVar("Valued", UserClass, Modes)


def resolved(given: Travellers, network: Network) -> tuple[Travellers, Network]:
    """The options as the supernetwork takes them, and the network with any further notes."""
    units, modes = given.units, given.modes
    if units is not None:
        _require_units_of(network, units)
    classes, network = _classes([_valued(c, units) for c in given.classes], network)
    if modes is not None:
        if classes and states_value_of_time(modes):
            raise InputError("with classes, each class has its value of time, and the modes none")
        links = None if modes.links is None else [network.link(a) for a in modes.links]
        modes = replace(modes if classes else _valued(modes, units), links=links)
    elif units and units.money and not units.per_hour and not classes:
        raise InputError(f"tolls in {units.money} need a value of time: give the units per_hour")
    areas = {name: _area(name, links, network) for name, links in given.areas.items()}
    return replace(given, classes=classes, modes=modes, areas=areas), network


def _require_units_of(network: Network, units: Units) -> None:
    if not isinstance(units, Units):
        raise InputError('units must be tollset.Units, such as Units("min", "km", "EUR", 12)')
    details = network.details
    for stated, read in (units.time, details.time_unit), (units.length, details.length_unit):
        if stated and read and stated != read:
            raise InputError(f"the units say {stated}, but the network was read in {read}")


def _valued(travellers: Valued, units: Units | None) -> Valued:
    """With a value of time in money for one unit of cost."""
    per_hour, name = getattr(travellers, "per_hour", None), getattr(travellers, "name", "the modes")
    if per_hour and not (units and units.money):
        raise InputError(f"{name} has a value per_hour, so the study needs units with money")
    if not units or not units.money or states_value_of_time(travellers):
        return travellers
    if not (per_hour := per_hour or units.per_hour):
        raise InputError(f"tolls in {units.money} need a value of time for {name}: give per_hour")
    stated: dict[str, Any] = {"per_hour": None} if isinstance(travellers, UserClass) else {}
    return replace(travellers, value_of_time=units.value_of_time(per_hour), **stated)


def _area(name: str, links: Any, network: Network) -> list[Any]:
    if not isinstance(name, str) or name in map(str, network.link_ids):
        raise InputError(f"an area's name must be text that is no link's id, not {name!r}")
    if isinstance(links, str) or not (ids := [network.link(a) for a in links]):
        raise InputError(f"the area {name} needs a list of links")
    return list(dict.fromkeys(ids))


def _classes(given: list[UserClass], network: Network) -> tuple[tuple[UserClass, ...], Network]:
    record = Reading()
    own = tuple(_resolved(user_class, network, record) for user_class in given)
    if own and len(network.demand) and all(c.share is None for c in own):
        record.notes.append(
            "No class takes a share of the network's own demand, so it is not loaded."
        )
    paid = {c.existing_tolls for c in given if isinstance(c.existing_tolls, str)}
    if settled := unpaid_toll_notes(paid):
        network = replace(network, notes=tuple(n for n in network.notes if n not in settled))
    return own, with_record(network, record)


def _resolved(user_class: UserClass, network: Network, record: Reading) -> UserClass:
    demand, links, tolls = user_class.demand, user_class.links, user_class.existing_tolls
    if demand is not None and not isinstance(demand, Demand):
        demand = read_demand(demand, network, record)
    return replace(
        user_class,
        demand=demand,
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
    if not hasattr(tolls, "items") or hasattr(tolls, "columns"):
        raise InputError("existing_tolls must be the name of a column, or a mapping by link")
    numbers = {a: t for a, t in tolls.items() if hasattr(t, "__float__") and isfinite(t)}
    if faulty := [a for a, _ in tolls.items() if numbers.get(a, -1) < 0]:
        raise InputError(f"the existing toll on link {listing(faulty)} is no finite number from 0")
    return {network.link(a): float(toll) for a, toll in numbers.items() if toll}
