"""Tables that hold several periods, as they are in the one that is being read."""

import re
from collections.abc import Iterable

import numpy as np

from tollset.errors import InputError, listing
from tollset.tables.columns import LINKS, TRIPS, TURNS, find_column, normal
from tollset.tables.table import Table

PERIOD_NAME = re.compile(r".*(period|timeday|timeofday|timeslice|interval).*|tod(id)?|hour|slice")
PERIOD_VALUE = re.compile(
    r"(?i)(ea|am|md|ip|op|pm|ev|nt|night|midday|(off|inter)?.?peak)\d?|.*\d:?\d\d[-_]\d.*"
)
FIELDS = {"links": LINKS, "demand": TRIPS, "turns": TURNS}
# These say which row it is, and are the same all day.
LABELS = {"link", "from", "to", "origin", "destination", "period", "from_link", "to_link"}


def without(name: str, period: str) -> str | None:
    """What is left of a name that has the period's as one of its words."""
    found = re.search(rf"(?i)(^|[\W_]){re.escape(period)}(?=$|[\W_])", name)
    return found and (name[: found.start()] + name[found.end() :]).strip("_-. ")


def of_period(names: Iterable[str], period: str, stem: str | None = None) -> list[str]:
    """The names that have the period's in them, beside this `stem` if one is given."""
    rest = {name: without(name, period) for name in names}
    return [
        n for n, r in rest.items() if r is not None and (stem is None or normal(r) == normal(stem))
    ]


def in_period(table: Table, role: str) -> Table:
    """The period's rows, with its columns in place of the plain ones."""
    if (period := table.reading.period) is None or role not in FIELDS:
        return table
    return _columns(_rows(table, period, role), period, role)


def _rows(table: Table, period: str, role: str) -> Table:
    reading, ignored = table.reading, set(map(normal, table.reading.ignore))
    for j, name in enumerate(table.header):
        texts = [cell.casefold().removesuffix(".0") for cell in table.cells(j)]
        values, named = set(texts) - {""}, PERIOD_NAME.fullmatch(normal(name))
        stated = {own.casefold() for own in reading.log.periods or [period]}
        if normal(name) in ignored or not values:
            continue
        by_values = all(PERIOD_VALUE.fullmatch(v) or v in stated for v in values)
        # Akçelik's function has a period too, which is a number of hours.
        is_length = role == "links" and normal(name) == "period" and not stated <= values
        if is_length or not (named or (by_values and not period.isdigit())):
            continue
        if period.casefold() not in values:
            if role != "demand" and not values & stated:
                continue
            if role == "demand":
                raise InputError(
                    f"{table.source}: the column {name} has no period {period}, but "
                    f"{listing(sorted(values))}. Name the periods so, or list it in ignore"
                )
        if role == "demand":
            table.refuse(np.array(texts) == "", f"{name} is missing")
            reading.log.other_periods.update(dict.fromkeys(values - stated, table.source))
        table.ledger.use("time of day", tuple(table.origins[j]), rule=f"the rows of {period}")
        reading.log.by_period.add(role)
        kept = np.flatnonzero(np.isin(texts, [period.casefold(), ""]))
        return table.select(kept).renamed({j: ""})
    return table


def _field_of(name: str, period: str, role: str, table: Table) -> tuple[str, str] | None:
    """The field of a column such as AM_CAP, CAPAM or AB_CAP_AM, and its plain heading."""
    stems = [without(name, period), *re.findall(rf"(?i)^{re.escape(period)}(.+)", name)]
    stems += re.findall(rf"(?i)(.+){re.escape(period)}$", name)
    for stem in (stem for stem in stems if stem is not None):
        if not stem and role == "demand" and table.has("origin") and table.has("destination"):
            return "volume", table.reading.columns.get("volume", "volume")
        plain = re.sub(r"(?i)^(ab|ba)[_ ]?|[_ ]?(ab|ba)$", "", stem)
        for field in FIELDS[role].keys() - LABELS:
            if len(normal(plain)) > 1 and find_column([plain], field, table.reading):
                return field if plain == stem else normal(stem), stem
    return None


def _columns(table: Table, period: str, role: str) -> Table:
    reading, ignored = table.reading, set(map(normal, table.reading.ignore))
    for j, name in enumerate(table.header):
        if normal(name) in ignored or not name:
            continue
        if found := _field_of(name, period, role, table):
            field, stem = found
            plain, own = table.find(field), table.cells(j)
            if plain and role != "demand":
                own = [
                    cell or usual for cell, usual in zip(own, table.cells(plain[0]), strict=True)
                ]
            for k in plain:
                table.ledger.use(
                    "time of day", tuple(table.origins[k]), rule=f"where {name} is blank"
                )
            table = table.with_cells(j, own).renamed({**dict.fromkeys(plain, ""), j: stem})
            reading.log.by_period |= {role, "capacity"} if "cap" in field else {role}
        elif any(_field_of(name, other, role, table) for other in reading.log.periods):
            table.ledger.use("time of day", tuple(table.origins[j]), rule="in another period")
            table = table.renamed({j: ""})
    return table
