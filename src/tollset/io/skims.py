"""A cost for each OD pair, from a list or a matrix in any format that trips come in."""

import math
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.detect import read_trips
from tollset.network.network import Network
from tollset.tables.ledger import ReadingLog
from tollset.tables.options import Reading


def read_skim(
    path: Path, network: Network, record: ReadingLog, matrix: str | None = None
) -> dict[tuple[Any, ...], float]:
    """By pair, after the period if the file tells them apart. A 0 or a blank means no service."""
    found, ids = dict[tuple[Any, ...], float](), network.zones.ids
    periods: list[Any] = [*record.periods] or [None]
    for period in periods:
        reading = Reading(matrix=matrix, period=period, columns={"volume": "cost"})
        reading.log = ReadingLog(record.periods, record.ledgers, notes=record.notes)
        read = read_trips(path, reading, ids)
        costs = read.demand(ids, reading)
        if costs.account.merged:
            raise InputError(f"{path}: some OD pairs have more than one cost")
        when = (period,) * bool(reading.log.by_period)
        pairs = zip(costs.origin.tolist(), costs.destination.tolist(), strict=True)
        found |= {
            (*when, ids[o], ids[d]): cost
            for (o, d), cost in zip(pairs, costs.volume.tolist(), strict=True)
        }
        if not when:
            break
    return {(): math.inf, **found}
