"""GMNS's links by time of day: link_tod.csv, and the time sets that it refers to."""

import re
from pathlib import Path
from typing import NamedTuple

from tollset.io.formats.gmns import side_table
from tollset.io.tables.columns import normal
from tollset.io.tables.table import Table

DAYS = "sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "holiday"
WINDOW = re.compile(r"(?:([01]{8})_)?(\d\d?):?(\d\d)[_-](\d\d?):?(\d\d)")
# Hours that name no days are those of the working week.
WEEKDAYS, DAY = "01111100", 24 * 60
KEYS = "linktodid", "linkid", "timeday", "timedayid"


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
    if wanted is None and not {own.casefold() for own in reading.log.periods or [period]} & set(
        names
    ):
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
        own = [given[changes[i]] if i in changes else "" for i in range(len(links))]
        links = links.with_cells(
            k, [new or old for new, old in zip(own, links.cells(k), strict=True)]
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
    rows = zip(
        table.text("timeday_id"),
        days,
        table.text("start_time"),
        table.text("end_time"),
        strict=True,
    )
    found = {}
    for row, (name, on, *clock) in enumerate(rows):
        start, end = (re.sub(r"^(\d+:\d\d):00$", r"\1", text) for text in clock)
        if (times := Times.of(f"{''.join(str(int(d)) for d in on)}_{start}_{end}")) is None:
            table.fail(row, "start_time and end_time must be as HH:MM")
        found[name.casefold()] = times
    return found
