"""Delay functions and fixed costs from the columns of a table of links."""

from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.tables import cells
from tollset.io.tables.columns import normal, unit_in
from tollset.io.tables.table import Table
from tollset.network import units
from tollset.network.arrays import Floats, Ints
from tollset.network.delay_columns import PARAMETERS, delay_from
from tollset.network.delays import Delay

# TAPLite's numbers in the column vdf_type.
NUMBERED_FAMILIES = {"0": "bpr", "1": "conical"}
# OpenStreetMap says whether a road has a toll, and not how much. Merged edges have both words.
TOLL_MARKS = {"yes", "no", "true", "false", "['yes', 'no']", "['no', 'yes']"}


def unit_of(table: Table, field: str) -> str | None:
    """The unit of length, speed or free_time: as set or as the format says, or in the header."""
    option = "time_unit" if field == "free_time" else f"{field}_unit"
    if given := getattr(table.reading, option):
        return units.short(given)
    stated = unit_in(table.name_of(field)) or ""
    kind = "free_time" if stated in units.MINUTES else "speed" if "/" in stated else "length"
    return stated if stated and kind == field else None


def _free_time(table: Table) -> Floats:
    """The time as given, or else length over speed."""
    time, reading = table.numbers("free_time", np.nan), table.reading
    time_unit = unit_of(table, "free_time")
    missing: Ints = np.flatnonzero(np.isnan(time))
    if not len(missing):
        table.ledger.use("free_time", unit=time_unit or "")
        return time
    if not table.has("length") or not (table.has("speed") or "speed" in reading.defaults):
        return table.numbers("free_time")
    rows = table.select(missing)
    length, speed = rows.numbers("length"), rows.numbers("speed")
    rows.refuse((speed == 0) & (length > 0), "the speed is 0 and there is no free-flow time")
    length_unit, speed_unit = unit_of(table, "length"), unit_of(table, "speed")
    if length_unit and speed_unit:
        minutes = units.metres(length_unit, table.source)
        minutes /= units.metres_per_minute(speed_unit, table.source)
        table.ledger.use("speed", unit=speed_unit)
    elif reading.length_unit or reading.speed_unit:
        lacking = "speed_unit" if length_unit else "length_unit"
        raise InputError(f"{table.source}: give both length_unit and speed_unit: set {lacking}")
    else:
        minutes = 60.0
        table.note(
            "no units are given, so speeds count as length units per hour. "
            "Set length_unit and speed_unit if they are not."
        )
    some = " where blank" * (len(missing) < len(table))
    table.ledger.use("free_time", unit=time_unit or "min", rule=f"from length and speed{some}")
    time[missing] = minutes / units.MINUTES[time_unit or "min"] * length / np.where(speed, speed, 1)
    return time


def read_fixed_cost(table: Table, length: Floats) -> Floats:
    reading = table.reading
    for option, field in ("toll_factor", "toll"), ("distance_factor", "length"):
        if (factor := getattr(reading, option)) and not table.has(field):
            table.note(f"{option} has no effect without a {field} column.")
        elif factor:
            table.ledger.use(field, rule=f"costing {factor:g} a unit")
    marks = {text.casefold() for text in table.peek("toll")} - cells.BLANK
    if marks and marks <= TOLL_MARKS:
        if marks - {"no", "false"}:
            table.note(
                f"{table.name_of('toll')} marks toll roads but gives no prices, so they are free."
            )
        table = table.renamed(dict.fromkeys(table.find("toll"), ""))
    toll = table.numbers("toll", 0)
    if reading.toll_factor is None and toll.any():
        table.note("its tolls cost nothing until toll_factor is set.")
    return (
        (reading.toll_factor or 0) * toll
        + (reading.distance_factor or 0) * length
        + table.numbers("fixed_cost", 0)
    )


def _families(table: Table) -> list[str]:
    """The option `delay` holds for all links. Without it a column may name each link's family."""
    name, texts = table.name_of("delay"), table.peek("delay")
    known = {family: family for family in PARAMETERS}
    known |= NUMBERED_FAMILIES if normal(name) == "vdftype" else {}
    family = {text: known.get(cells.code(text).casefold()) for text in set(texts) - cells.MISSING}
    if table.reading.delay or not any(family.values()):
        chosen = table.reading.delay or "bpr"
        table.ledger.use(
            "delay", rule=f"{chosen}, {'as set' if table.reading.delay else 'by default'}"
        )
        return [chosen] * len(table)
    table.column("delay")
    if unknown := sorted(text for text, own in family.items() if own is None):
        table.note(
            f"links whose {name} is {listing(unknown)} count as BPR. Write one of "
            f"{listing(PARAMETERS)} there, or set delay."
        )
    return [family.get(text) or "bpr" for text in texts]


def _parameters(table: Table, family: str) -> dict[str, Floats]:
    """A family's columns, from a table of its own links."""
    wanted, defaults = dict(PARAMETERS[family]), table.reading.defaults
    if family == "polynomial":
        wanted = {c: 0 for c in wanted if table.has(c) or c in defaults} or {"c1": None}
    if family == "akcelik" and (unit := unit_of(table, "free_time")) not in (None, "min"):
        raise InputError(f"{table.source}: Akcelik's delays need times in minutes, not {unit}")
    if family == "conical" and normal(table.name_of("alpha")).startswith("vdf"):
        # This column is BPR's factor too, which is seldom above 1.
        given = table.numbers_at(table.find("alpha")[0], default=np.inf)
        table = table.renamed(dict.fromkeys(table.find("alpha"), "")) if max(given) <= 1 else table
    if lacking := [f for f, d in wanted.items() if d and not table.has(f) and f not in defaults]:
        values = listing(f"{field} = {wanted[field]:g}" for field in lacking)
        label = "BPR" if family == "bpr" else family
        table.note(
            f"missing {label} parameters take their defaults ({values}). Name their columns in "
            "`columns`, or set defaults."
        )
    found = {field: table.numbers(field, default) for field, default in wanted.items()}
    if family == "akcelik" and (hours := table.reading.hours):
        # The formula divides j by the capacity of one hour.
        found["j"] = found["j"] * hours
        table.ledger.use("j", rule=f"times {hours:g} hours")
    return found


def read_delay(table: Table, capacity: Floats) -> Delay:
    """An infinite capacity makes a cost constant."""
    endless = np.isinf(capacity)
    families = [
        "bpr" if own else family for own, family in zip(endless, _families(table), strict=True)
    ]
    capacity = np.where(endless, 0, capacity)
    columns: dict[str, Any] = {
        "free_time": _free_time(table),
        "capacity": capacity,
        "preload": table.numbers("preload", 0),
        "delay": families,
    }
    if endless.any():
        columns |= {"b": np.where(endless, 0, np.nan), "power": np.where(endless, 1, np.nan)}
    for family in dict.fromkeys(np.array(families)[~endless].tolist()):
        rows = np.flatnonzero((np.array(families) == family) & ~endless)
        for field, values in _parameters(table.select(rows), family).items():
            columns.setdefault(field, np.full(len(table), np.nan))[rows] = values

    def refuse(faulty: Any, cause: str) -> None:
        stated = any(map(table.has, ("capacity", "total_capacity", "lane_capacity")))
        if not stated and np.isnan(capacity[faulty]).any():
            table.column("capacity")
        table.refuse(faulty, cause)

    return delay_from(columns, refuse)
