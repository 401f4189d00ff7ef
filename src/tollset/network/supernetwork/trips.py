"""A study's one table of trips: blocks of OD pairs by period, class and mode.

The network's own trips are the block without labels, and `Travellers.trips` holds the others. Each
period and class takes the most specific block that there is for it. A block without a period is
for one hour, and one without a class is shared by the classes that have a share.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from operator import attrgetter

from tollset.labels import Key
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.supernetwork.travellers import Part, Travellers


def sources(travellers: Travellers, mode: str | None = None) -> dict[Key, tuple[Key, float] | None]:
    """For each period and class, in that order: the block that it takes, and its factor on that."""
    day: dict[str | None, float] = {p.name: p.hours * p.scale for p in travellers.periods}
    shares: dict[str | None, dict[str | None, float]] = {}
    for own in travellers.classes:
        shares[own.name] = {own.name: 1.0}
        if isinstance(own, Part):
            shares[own.name].setdefault(own.parent, 1 / own.count)
        if own.share is not None:
            shares[own.name][None] = own.share
    found: dict[Key, tuple[Key, float] | None] = {}
    for period, name in product(day or [None], shares or [None]):
        options = (
            (Key(when, who, mode), share * hours)
            for who, share in shares.get(name, {None: 1.0}).items()
            for when, hours in ((period, 1.0), (None, day.get(period, 1.0)))
        )
        stated = (own for own in options if own[0] in travellers.trips or not any(own[0]))
        found[Key(period, name, mode)] = next(stated, None)
    return found


def taken(travellers: Travellers) -> set[Key]:
    """The blocks whose trips someone makes."""
    return {
        own[0]
        for mode in travellers.trip_modes
        for own in sources(travellers, mode).values()
        if own
    }


def blocks(network: Network, travellers: Travellers, mode: str | None = None) -> dict[Key, Demand]:
    """The trips of each period and class. They share the arrays of pairs of their sources."""
    stated = {Key(): network.demand, **travellers.trips}
    return {
        key: stated[own[0]].scaled(own[1]) if own else network.demand.scaled(0)
        for key, own in sources(travellers, mode).items()
    }


def by_layer(travellers: Travellers, whole: Mapping[Key, Demand]) -> list[Demand]:
    """From the blocks of one period. The bins of a class divide its block among them."""
    of_class = {key.user_class: block for key, block in whole.items()}
    keys = cache(attrgetter("keys"))
    return [
        c.trips_among(block, keys(block)) if isinstance(c, Part) else block
        for c in travellers.classes
        for block in [of_class[c.name]]
    ] or list(whole.values())


def all_trips(network: Network, travellers: Travellers) -> Network:
    """The network with all trips together, in car equivalents."""
    if not (travellers.classes or travellers.periods or travellers.trips):
        return network
    size: dict[str | None, float] = {c.name: c.pce for c in travellers.classes}
    each = (
        own.scaled(size.get(key.user_class, 1))
        for mode in travellers.trip_modes
        for key, own in blocks(network, travellers, mode).items()
    )
    return replace(network, demand=Demand.plus(*each))


def with_blocks(
    network: Network, travellers: Travellers, new: Mapping[Key, Demand]
) -> tuple[Network, Travellers]:
    if Key() in new:
        network = replace(network, demand=new[Key()])
    others = {key: own for key, own in new.items() if any(key)}
    return network, replace(travellers, trips={**travellers.trips, **others})


def with_each_block(
    network: Network, travellers: Travellers, change: Callable[[Key, Demand], Demand]
) -> tuple[Network, Travellers]:
    stated = {Key(): network.demand, **travellers.trips}
    return with_blocks(network, travellers, {key: change(key, own) for key, own in stated.items()})
