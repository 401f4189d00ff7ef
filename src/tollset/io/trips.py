"""Trips and skims by period and class, from any file, folder, table or mapping of those."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tollset.errors import InputError, NoDemand, suggestion
from tollset.io.assembly import unused
from tollset.io.formats import tntp
from tollset.io.formats.content import format_of
from tollset.io.formats.sources import is_path
from tollset.io.formats.trips import Trips, chosen, read_omx, read_trips_table
from tollset.io.search import Folder
from tollset.labels import Key
from tollset.network import units
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.tables.ledger import ReadingLog
from tollset.tables.options import Reading


def read_trips(
    source: Any, reading: Reading, zones: list[Hashable], within: Key
) -> dict[Key, Trips]:
    """The blocks that are `within` these labels, under those that the source gives them."""
    if is_path(source) and Path(source).is_dir():
        folder = Folder(Path(source), reading)
        if not (files := folder.labelled("demand")):
            if (file := folder.find("demand")) is None:
                raise NoDemand(f"{source}: found no demand here")
            files = {Key(): file}
        return {
            key.joined(inner): trips
            for key, file in chosen(files, reading.log, within, str(source)).items()
            for inner, trips in read_trips(file, reading, zones, within.joined(key)).items()
        }
    kind = format_of(Path(source)) if is_path(source) else None
    if kind == "tntp":
        return {Key(): tntp.read_trips(Path(source), reading)}
    if kind == "omx":
        return read_omx(Path(source), reading, within)
    return read_trips_table(source, reading, zones, within)


def read_demands(
    source: Any, network: Network, log: ReadingLog, within: Key, **options: Any
) -> dict[Key, Demand]:
    """More blocks for a network's table of trips. Their notes and ledgers go into the `log`."""
    if isinstance(source, Demand):
        return {within._replace(case=None): source}
    if isinstance(source, Mapping) and any(isinstance(name, str | Key) for name in source):
        found: dict[Key, Demand] = {}
        for name, own in source.items():
            if (key := name if isinstance(name, Key) else log.labels.key(name)) is None:
                hint = suggestion(str(name), [*log.labels.periods, *log.labels.classes])
                raise InputError(f"there is no period or class {name!r}: {hint}")
            add_blocks(found, read_demands(own, network, log, within.joined(key), **options))
        return found
    reading, found = Reading(**options), {}
    reading.log = log
    for key, trips in read_trips(source, reading, network.zones.ids, within).items():
        if trips.table is not None:
            unused.note_trips(trips.table)
        key = within.joined(key)._replace(case=None)
        hours = log.labels.periods[key.period] if key.period else network.details.hours
        found[key] = trips.over(hours).demand(network.zones.ids, reading)
    return found


def add_blocks(table: dict[Key, Demand], more: Mapping[Key, Demand]) -> None:
    for key in table.keys() & more.keys():
        raise InputError(f"the trips of {key} are given twice")
    table.update(more)


def read_skim(
    path: Path, network: Network, log: ReadingLog, matrix: str | None = None
) -> dict[tuple[Any, ...], float]:
    """By pair, after any period and class. A 0 or a blank means no service."""
    found, ids = dict[tuple[Any, ...], float](), network.zones.ids
    reading = Reading(matrix=matrix, columns={"volume": "cost"})
    reading.log = ReadingLog(log.labels, ledgers=log.ledgers, notes=log.notes, adds_up=False)
    for key, read in read_trips(path, reading, ids, Key()).items():
        unit = network.details.time_unit or "min"
        factor = units.minutes(read.unit or unit, str(path)) / units.MINUTES[unit]
        costs = read.demand(ids, reading)
        if costs.account.merged:
            raise InputError(f"{path}: some OD pairs have more than one cost")
        pairs = zip(
            costs.origin.tolist(), costs.destination.tolist(), costs.volume.tolist(), strict=True
        )
        found |= {(*filter(None, key), ids[o], ids[d]): factor * cost for o, d, cost in pairs}
    return {(): math.inf, **found}


def with_record(network: Network, log: ReadingLog) -> Network:
    """The network with the notes and the account of further files that were read for it."""
    log.notes += [
        f"{file}: the {name} are not loaded, since the study has no such period or class."
        for name, file in sorted(log.unloaded.items())
    ]
    if not log.notes and not log.ledgers:
        return network
    # What was said of trips that have now been read in full no longer holds.
    read = tuple(f"{ledger.source}: " for role, ledger in log.ledgers if role == "demand")
    notes = [n for n in network.notes if not n.startswith(read) or "not UTF-8" in n]
    zones = sorted({*network.details.listed_zones, *log.zones})
    details = replace(
        network.details, account=unused.account_of(log, network.account), listed_zones=zones
    )
    return replace(network, details=details, notes=tuple(dict.fromkeys(notes + log.notes)))
