"""Read a network in each period of a day."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal

from tollset.errors import InputError, listing
from tollset.io.detect import read_as, with_record
from tollset.io.tables.ledger import ReadingLog
from tollset.io.tables.options import Reading
from tollset.network.delays import over_hours
from tollset.network.network import Network
from tollset.network.supernetwork.travellers import Period
from tollset.typed import Lowered, typed

Capacities = Annotated[Literal["hourly", "period"], Lowered]


@typed
def read_periods(
    source: Any, periods: Iterable[Period], capacities: Capacities | None = None, **options: Any
) -> tuple[Network, list[Period]]:
    """Read a network whose trips or links differ by period, as agencies store them.

    Each period's name is looked for in a column of periods, in headings such as `AM_CAP`, in the
    names of files and of OMX matrices, and in GMNS's `link_tod`. Returns the network, and the
    periods with the trips, links and closures that were found for them.

    Args:
        source: as for `read_network`.
        periods: their names and hours. One that has a `demand` keeps it.
        capacities: whether those that are given by period are "hourly", or for the whole "period".
        **options: those of `read_network`.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"from": [1], "to": 2, "free_time": 4, "AM_CAP": 900, "PM_CAP": 600})
    >>> trips = pd.DataFrame({"origin": 1, "destination": 2, "tod": ["AM", "PM"], "trips": [20, 9]})
    >>> day = [tollset.Period("AM", hours=3), tollset.Period("PM", hours=4)]
    >>> network, day = tollset.read_periods(links, day, "hourly", demand=trips)
    >>> tollset.Study(network, periods=day).evaluate({}).periods.trips.tolist()
    [20.0, 9.0]
    """
    if not (periods := list(periods)):
        raise InputError("the list of periods is empty")
    if "period" in options or options.get("hours") not in (None, 1):
        raise InputError("each period has its own name and hours, so neither is an option here")
    read = [_read(source, period, periods, capacities, options) for period in periods]
    lacking = [p.name for p, (_, own) in zip(periods, read, strict=True) if _is_hourly(p, own)]
    if lacking and any("demand" in own.by_period for _, own in read):
        raise InputError(f"the trips are by period, but there are none for {listing(lacking)}")
    networks, record = [network for network, _ in read], ReadingLog()
    if len({tuple(network.link_ids) for network in networks}) > 1:
        networks = _with_all_links(networks)
    base, found = networks[0], []
    if "demand" in read[0][1].by_period:
        base = replace(base, demand=base.demand.scaled(1 / periods[0].hours))
    for period, whole, (network, own) in zip(periods, networks, read, strict=True):
        if period.demand is None and "demand" in own.by_period:
            period = replace(period, demand=network.demand)
        if period.network is None and any(r.by_period - {"demand"} for _, r in read):
            shut = sorted(set(whole.link_ids) - set(network.link_ids), key=whole.position)
            period = replace(
                period, network=replace(whole, demand=base.demand), closed=[*period.closed, *shut]
            )
        found.append(period)
        record.notes += network.notes
        record.other_periods |= own.other_periods
    if capacities is None and any("capacity" in own.by_period for _, own in read):
        record.notes.append(
            "The capacities by period are taken as hourly. Set capacities to hourly or to period."
        )
    return with_record(base, record), found


def _is_hourly(period: Period, log: ReadingLog) -> bool:
    return period.demand is None and "demand" not in log.by_period


def _read(
    source: Any, period: Period, day: list[Period], capacities: str | None, options: dict[str, Any]
) -> tuple[Network, ReadingLog]:
    own: dict[str, Any] = options | {"period": period.name, "hours": 1}
    if all(p.demand is not None for p in day) and options.get("demand") is None:
        own["demand"] = {}
    reading = Reading(**own)
    reading.log.periods = [p.name for p in day]
    reading.log.capacities_in_period = period.hours if capacities != "period" else 1
    network, share = read_as(source, reading), reading.log.capacities_in_period / period.hours
    return replace(
        network, delay=over_hours(network.delay, share), capacity=share * network.capacity
    ), reading.log


def _with_all_links(networks: list[Network]) -> list[Network]:
    """Each with the links that it lacks, as another has them."""
    import pandas as pd

    tables = [network.links for network in networks]
    every = pd.concat(sorted(tables, key=len, reverse=True))
    every = every[~every.index.duplicated()]
    whole = (pd.concat([own, every.drop(own.index)]).loc[every.index] for own in tables)
    return [network.with_links(table) for network, table in zip(networks, whole, strict=True)]
