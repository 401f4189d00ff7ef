"""What the General Modeling Network Specification adds to a plain table of links.

Two dialects differ from it. osm2gmns and TAPLite write metres and km/h without a config.csv, and
TAPLite states the period in settings.csv. Links by time of day are in link_tod.csv.
"""

import re
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tollset.errors import InputError
from tollset.io.formats.sources import holding, read_table
from tollset.network import units
from tollset.tables import cells
from tollset.tables.labelled import overruled
from tollset.tables.options import Reading, normal
from tollset.tables.table import Table

# Two columns that state one quantity in two units agree to this share, despite rounding.
SAME_QUANTITY = 0.02
DAYS = "sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "holiday"
WINDOW = re.compile(r"(?:([01]{8})_)?(\d\d?):?(\d\d)[_-](\d\d?):?(\d\d)")
# Hours that name no days are those of the working week.
WEEKDAYS, DAY = "01111100", 24 * 60
KEYS = "linktodid", "linkid", "timeday", "timedayid"


def is_gmns(table: Table) -> bool:
    return {"linkid", "fromnodeid", "tonodeid"} <= set(map(normal, table.header))


def is_from_osm(table: Table) -> bool:
    return table.has("osm_way_id")


def side_table(path: Path, reading: Reading, role: str, *fields: str) -> Table:
    """One of the specification's further tables, which is known by any of these fields."""
    own = Reading(encoding=reading.encoding, period=reading.period)
    own.log.notes = reading.log.notes
    table = read_table(path, own, role, *(holding(own, field) for field in fields))
    reading.log.ledgers.append((role, table.ledger))
    return table.with_blanks(cells.MISSING)


def read_config(path: Path, reading: Reading) -> None:
    """Units and the coordinate system, where the user has not set them."""
    table = side_table(path, reading, "config", "long_length", "speed", "crs")
    if len(table) > 1:
        raise InputError(f"{table.where(1)}: config.csv must have a single row")
    stated = (
        ("long_length", "length_unit", units.metres),
        ("speed", "speed_unit", units.metres_per_minute),
    )
    for field, option, size in stated if len(table) else ():
        if getattr(reading, option) is None and (unit := table.text(field)[0]):
            size(unit, table.where(0))
            setattr(reading, option, unit)
    if len(table) and reading.crs is None:
        reading.crs = table.text("crs")[0] or None


def read_period(path: Path, reading: Reading) -> None:
    """TAPLite's capacities are hourly, and its demand covers a period."""
    start, end = "demand_period_starting_hours", "demand_period_ending_hours"
    table = side_table(path, reading, "settings", start)
    if reading.hours is None and len(table) and table.has(start):
        hours = table.numbers(end) - table.numbers(start)
        table.refuse((hours <= 0) | (hours != hours[0]), "expected one period of some length")
        reading.hours = float(hours[0])


def infer_units(table: Table) -> None:
    """TAPLite repeats lengths and speeds in miles, which shows the units of the plain columns."""
    reading = table.reading
    twins = [("length", "vdf_length_mi", ""), ("length", "length_in_miles", "")]
    twins.append(("speed", "vdf_free_speed_mph", "/h"))
    for field, twin, per in twins:
        if getattr(reading, f"{field}_unit") or table.name_of(field) == table.name_of(twin):
            continue
        if table.has(twin) and (miles := table.numbers(twin, 0)).any():
            given = table.numbers(field, 0)[miles > 0]
            size = units.METRES["mi"] / (np.median(given / miles[miles > 0]) or np.inf)
            unit = next(
                (u for u, m in units.METRES.items() if abs(size / m - 1) < SAME_QUANTITY), ""
            )
            setattr(reading, f"{field}_unit", unit + per if unit else None)
            table.ledger.use(twin, rule=f"as evidence of the unit of {field}")
    if "length_in_miles" in table.ledger.uses and not reading.speed_unit:
        # DTALite's headings go with miles an hour.
        reading.speed_unit, reading.log.presumes_units = "mi/h", True
    if is_from_osm(table):
        reading.presume("m", "km/h")


def read_use_groups(path: Path, reading: Reading) -> dict[str, str]:
    """The uses in each group, as they are written."""
    table = side_table(path, reading, "use groups", "use_group")
    for field in "use_group", "uses":
        table.column(field)
    return dict(zip(table.text("use_group"), table.text("uses"), strict=True))


def read_zone_nodes(path: Path, reading: Reading) -> dict[Hashable, Hashable]:
    """The zone of each node that zone.csv lists among a zone's activity nodes."""
    table = side_table(path, reading, "zones", "zone")
    found: dict[Hashable, Hashable] = {}
    if not table.has("activity_nodes"):
        return found
    for row, (zone, nodes) in enumerate(
        zip(table.ids("zone"), table.text("activity_nodes"), strict=True)
    ):
        for text in filter(None, map(str.strip, re.split("[;,]", nodes))):
            try:
                if found.setdefault(cells.identifier(text), zone) != zone:
                    raise ValueError("is in two zones")
            except ValueError as error:
                table.fail(row, f"node {text} {error}")
    return found


def with_geometry(links: Table, path: Path) -> Table:
    """Links may refer to their shapes in geometry.csv."""
    table = side_table(path, links.reading, "shapes", "geometry_id")
    shape = dict(zip(table.text("geometry_id"), table.text("geometry"), strict=True))
    own = zip(links.text("geometry"), links.text("geometry_id"), strict=True)
    shapes = [text or shape.get(key, "") for text, key in own]
    if links.has("geometry"):
        links = links.renamed({links.column("geometry"): ""})
    return links.with_column("geometry", shapes)


class Times(NamedTuple):
    days: frozenset[int]
    minutes: frozenset[int]

    @classmethod
    def of(cls, text: str) -> "Times | None":
        """From XXXXXXXX_HHMM_HHMM, with a digit for each of the `DAYS`. It may pass midnight."""
        if not (found := WINDOW.fullmatch(text)):
            return None
        start, end = (60 * int(found[k]) + int(found[k + 1]) for k in (2, 4))
        days = (k for k, digit in enumerate(found[1] or WEEKDAYS) if digit == "1")
        return cls(
            frozenset(days),
            frozenset(m % DAY for m in range(start, start + ((end - start) % DAY or DAY))),
        )


def with_link_tod(links: Table, path: Path, time_sets: Path | None) -> Table:
    """The rows that name the period, or whose times cover it, overrule the links' own values."""
    reading = links.reading
    assert reading.period is not None
    table = side_table(path, reading, "links by time of day", "link")
    known = (
        _time_sets(side_table(time_sets, reading, "time sets", "timeday_id")) if time_sets else {}
    )
    period = reading.period.casefold()
    wanted = known.get(period) or Times.of(period)
    row_of = {a: i for i, a in enumerate(links.ids("link"))}
    names = [
        (i or t).casefold()
        for i, t in zip(table.text("timeday_id"), table.text("time_day"), strict=True)
    ]
    if wanted is None and not {own.casefold() for own in reading.log.labels.periods} & set(names):
        table.fail(
            0,
            f"the times of {reading.period} are unknown: name it by its time set, or as 0700_0900",
        )
    changes: dict[int, int] = {}
    for row, (link, name) in enumerate(zip(table.ids("link"), names, strict=True)):
        if link not in row_of:
            table.fail(row, f"there is no link {link}")
        applies = name == period or _covers(table, row, known.get(name) or Times.of(name), wanted)
        if applies and changes.setdefault(row_of[link], row) != row:
            table.fail(row, f"link {link} has two rows for {reading.period}")
    table.text("link_tod_id")
    for j, name in enumerate(table.header):
        if normal(name) in KEYS or not any(given := table.cells(j)):
            continue
        table.ledger.use(name, tuple(table.origins[j]))
        if not any(normal(own) == normal(name) for own in links.header):
            links = links.with_column(name, [""] * len(links))
        k = [normal(own) for own in links.header].index(normal(name))
        reading.log.lists_of_uses.update(given if k in links.find("uses") else ())
        links = overruled(
            links, {k: [given[changes[i]] if i in changes else "" for i in range(len(links))]}
        )
    reading.log.by_period.add("links")
    return links


def _covers(table: Table, row: int, times: Times | None, wanted: Times | None) -> bool:
    if wanted is None:
        if times is not None and not table.text("timeday_id")[row]:
            table.fail(
                row, f"these times may lie in {table.reading.period}: define it as a time set"
            )
        return False
    if times is None:
        table.fail(row, "its times are neither a known time set nor XXXXXXXX_HHMM_HHMM")
    if not (times.days & wanted.days and times.minutes & wanted.minutes):
        return False
    if not (times.days >= wanted.days and times.minutes >= wanted.minutes):
        table.fail(row, f"its times cover only a part of {table.reading.period}: split that period")
    return True


def _time_sets(table: Table) -> dict[str, Times]:
    days = zip(*(table.flags(day, False).tolist() for day in DAYS), strict=True)
    day_ids, starts, ends = map(table.text, ("timeday_id", "start_time", "end_time"))
    rows = zip(day_ids, days, starts, ends, strict=True)
    found = {}
    for row, (name, on, *clock) in enumerate(rows):
        start, end = (re.sub(r"^(\d+:\d\d):00$", r"\1", text) for text in clock)
        if (times := Times.of(f"{''.join(str(int(d)) for d in on)}_{start}_{end}")) is None:
            table.fail(row, "start_time and end_time must be as HH:MM")
        found[name.casefold()] = times
    return found
