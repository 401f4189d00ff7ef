"""Counts from a mapping, a table, a file or a column of the network, as they are published.

Each cell becomes a `_Part`. The parts of one station, place, period and class make one count: lanes
and bins of time add up, dates are averaged, and an exact repeat counts once.
"""

import math
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing, suggestion
from tollset.io.formats.sources import holding, is_path, read_table
from tollset.labels import Key
from tollset.network.counts import MOST_COUNTS, Count, Counts
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Turn
from tollset.network.units import stated_unit
from tollset.tables.cells import MISSING, TOTALS, code
from tollset.tables.labelled import SIDE, USUAL_PERIODS, blocks, side_of
from tollset.tables.options import Reading, normal
from tollset.tables.table import Table, as_text, table_of
from tollset.typed import Amount, require

# The columns by which a row may name its place.
NAMING = ("from_link", "to_link"), ("from_node", "via_node", "to_node"), ("link",), ("from", "to")
DIRECTIONS = {
    "ab": re.compile("ab|atob|forwards?|fwd|ft|[+]?1|[+]"),
    "ba": re.compile("ba|btoa|back(wards?)?|reverse|rev|tf|-1|-"),
    "both": re.compile("both.*|(two|2)way|total|combined|all"),
}
COMPASS = re.compile("(n|north|s|south|e|east|w|west)(b|bound)?")
BEARINGS = {"n": (0, 1), "s": (0, -1), "e": (1, 0), "w": (-1, 0)}
TWO_WAY = re.compile("(two|2)way|both|bidirection")
SOME_VEHICLES = re.compile("truck|lorr|hgv|lgv|heavy|bus|bike|cycl|pedestrian")
CLOCK = re.compile(r"(?i)(\d{1,2})[:h]?(\d\d)(?::\d\d)?\s*([ap]m)?")
DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?=[ T]|$)")
UNIT = re.compile(r"(veh|vehicles?|(?P<pcu>pc[ue]s?))?(/period|(?P<h>/h)|(?P<day>/d(ay)?))?")
DAY = 24 * 60


def read_counts(
    source: Any, s: Supernetwork, reading: Reading, period: str | None = None
) -> Counts:
    """With a `period`, only the counts for that are matched."""
    if isinstance(source, Counts):
        return source
    details, labels = s.network.details, s.labels
    if details.period and not labels.periods:
        others = {p: 1.0 for p in USUAL_PERIODS.periods if p != details.period.casefold()}
        labels = replace(labels, periods=others | {(period := details.period): details.hours})
    reading.log.labels = labels
    table = _table(source, s.network, reading)
    parts = list(_of_mapping(source, reading) if table is None else _of_table(table))
    if period and not any(part.key.period for part in parts):
        parts = [replace(part, key=part.key._replace(period=period)) for part in parts]
    elif period and not (parts := [part for part in parts if part.key.period == period]):
        raise InputError(f"no count is for the period {period}, which is this result's")
    placed, matched, unmatched = [], [], []
    for part in parts:
        try:
            placed.append(_placed(part, s.network, reading))
        except InputError as error:
            unmatched.append((part.where, part.value, str(error)))
    if len(counted := _by_count(placed, s.network)) > MOST_COUNTS:
        raise InputError(f"there are {len(counted):,} counts, and the limit is {MOST_COUNTS:,}")
    for its_parts in counted:
        distinct = _distinct(its_parts, table)
        try:
            matched.append(_count(distinct, s))
        except InputError as error:
            unmatched += [(part.where, part.value, str(error)) for part in distinct]
    if not matched and unmatched:
        raise InputError(f"no count matches the network: {unmatched[0][0]}: {unmatched[0][2]}")
    if not matched:
        raise InputError("no count is given" + (f" in {source}" if is_path(source) else ""))
    return Counts(matched, unmatched, reading.log.notes + _unused(table))


@dataclass(frozen=True)
class _Part:
    """`place` is a link's id, its two nodes, a `Turn` or a turn's three nodes.

    Attributes:
        ends: the link's nodes, if the row names those too.
        minutes: when its bin of time starts and ends, if it has one.
        sites: the links or the turn that it is on, once it is placed.
    """

    where: str
    place: Any
    value: float
    key: Key
    row: int = 0
    unit: str = ""
    error: float = math.nan
    ends: Any = None
    direction: str = ""
    station: str = ""
    date: str = ""
    lane: str = ""
    minutes: tuple[int, ...] = ()
    fault: str = ""
    sites: tuple[Hashable, ...] = ()


def _table(source: Any, network: Network, reading: Reading) -> Table | None:
    columns = network.details.link_columns
    if isinstance(source, str) and source in columns:
        return _of_links(source, network, reading)
    if isinstance(source, str) and not os.path.exists(source) and not Path(source).suffix:
        hint = suggestion(source, columns) if columns else "they have none of the user's own"
        raise InputError(f"there is no file '{source}', and no such column of the links: {hint}")
    if is_path(source) or hasattr(source, "columns"):
        tests = [holding(reading, *ends) for ends in NAMING]
        table = read_table(source, reading, "counts", lambda row: any(test(row) for test in tests))
        return table.with_blanks(MISSING)
    if not hasattr(source, "items"):
        raise InputError("counts must be a mapping, a table, a file or a column of the links")
    return None


def _of_links(name: str, network: Network, reading: Reading) -> Table:
    """Both directions of a two-way link have its one cell, unless each had its own column."""
    cells = dict(zip(network.link_ids, network.details.link_columns[name], strict=True))
    stem, is_named = reading.log.labels.split(name)[0], reading.columns.get("count") == name
    is_of_period = reading.log.labels.periods and any(USUAL_PERIODS.split(stem)[1])
    if not is_named and (is_of_period or SOME_VEHICLES.search(normal(stem))):
        raise InputError(
            f"the column {name} is for no period or class of the study. If it counts all traffic, "
            "name it as the count in `columns`"
        )
    ways = [(cell, cells[back]) for a, cell in cells.items() if (back := f"{a}:back") in cells]
    headings = [entry.column for entry in network.details.account.entries if side_of(entry.column)]
    is_shared = normal(name) not in (normal(SIDE.sub("", heading)) for heading in headings)
    is_shared = is_shared and any(map(any, ways)) and all(there == back for there, back in ways)
    is_total = reading.columns.get("both_ways") == name or bool(TWO_WAY.search(normal(name)))
    if is_shared and not is_total and not is_named:
        raise InputError(
            f"two-way links have one {name} for their two directions. In `columns`, name it as "
            "both_ways if it is their total, or as the count if each direction has that many"
        )
    reading.columns = {"count": stated_unit(stem)[0] or "count"}
    # Beside two-way links, a one-way link has all its traffic in one direction.
    is_one_way = {a: f"{a}:back" not in cells and not str(a).endswith(":back") for a in cells}
    totals = {a: is_total and not (ways and is_one_way[a]) for a in cells}
    rows = [(a, [str(a), as_text(cell), str(totals[a])]) for a, cell in cells.items()]
    table = table_of(f"the column {name}", ["link", name, "both_ways"], rows, reading)
    return replace(table, place="link")


def _of_mapping(given: Any, reading: Reading) -> Iterator[_Part]:
    for key, place, value in reading.log.labels.flattened(given, dict):
        if as_text(value) not in ("", "<NA>"):
            where = " ".join(map(str, [*filter(None, key), place]))
            yield _Part(where, place, float(require(f"the count for {where}", value, Amount)), key)


def _of_table(table: Table) -> list[_Part]:
    rows, found = list(_rows(table)), []
    sides = {j: side_of(name) for j, name in enumerate(table.header)}
    plain = table.renamed({j: SIDE.sub("", table.header[j]) for j in sides if sides[j]})
    counted = {side for j, side in sides.items() if side and j in plain.find("count")}
    for side in sorted(counted) or [""]:
        view = plain.renamed({j: "" for j in sides if sides[j] != side}) if side else table
        view = view.renamed({j: name for j, name in enumerate(table.header) if not sides[j]})
        for key, block in blocks(view, "count", ("period", "class")):
            heading = table.header[block.column]
            is_total = TWO_WAY.search(normal(heading)) and not table.has("both_ways")
            stated = {"direction": side or "both"} if side or is_total else {}
            for row, value in zip(block.rows.tolist(), block.numbers(np.nan).tolist(), strict=True):
                part = replace(rows[row], value=value, key=key, unit=block.unit, **stated)
                found.append((block.column, row, part))
    return [part for *_, part in sorted(found, key=lambda cell: cell[:2]) if part.value >= 0]


def _rows(table: Table) -> Iterator[_Part]:
    """All that each row says besides its counts."""
    places, times = _places(table), _times(table)
    both, errors = table.flags("both_ways", False), table.numbers("error", np.nan)
    table.refuse(errors == 0, "the error must be above 0")
    kinds, bounds = table.text("measurement_type"), table.flags("upper_bound_flag", False)
    ways, stations, dates, lanes = map(table.text, ("direction", "station", "date", "lane"))
    for row, ((place, ends), (date, minutes)) in enumerate(zip(places, times, strict=True)):
        fault = "it is only an upper bound" if bounds[row] else ""
        if kinds[row].casefold() not in ("", "link", "turn", "movement"):
            fault = f"it measures {kinds[row]}, and not a link"
        elif place is None:
            fault = "it names no link"
        way = "both" if both[row] else re.sub(r"(?<=\w)[\W_]+", "", code(ways[row]).casefold())
        way = next((name for name, words in DIRECTIONS.items() if words.fullmatch(way)), way)
        lane = "" if lanes[row].casefold() in {*TOTALS, "all"} else code(lanes[row])
        part = _Part(table.where(row), place, 0, Key(), row, error=errors[row], ends=ends)
        part = replace(part, direction=way, station=stations[row], lane=lane, fault=fault)
        yield replace(part, date=dates[row] or date, minutes=minutes)


def _places(table: Table) -> list[tuple[Any, Any]]:
    """Each row's place in the first way that it has filled in, and any two nodes that it names."""
    ways = []
    for fields in (fields for fields in NAMING if all(map(table.has, fields))):
        rows = zip(*(table.ids(field, optional=True) for field in fields), strict=True)
        ways.append((fields, [None if "" in row else row for row in rows]))
    if not ways:
        table.column("link")
    found = []
    for row in range(len(table)):
        given: dict[Any, Any] = {fields: ids[row] for fields, ids in ways if ids[row]}
        way, ids = next(iter(given.items()), ((), (None,)))
        place = Turn(*ids) if way == NAMING[0] else ids[0] if len(ids) == 1 else ids
        found.append((place, given.get(("from", "to"))))
    return found


def _times(table: Table) -> list[tuple[str, tuple[int, ...]]]:
    """Any date, and any bin. One that has no end lasts for the least step between two starts."""
    starts = table.peek("start_time")
    if not any(map(CLOCK.search, starts)) or any(map(table.reading.log.labels.key, starts)):
        return [("", ())] * len(table)
    found = []
    for row, cells in enumerate(zip(table.text("start_time"), table.text("end_time"), strict=True)):
        clocks = CLOCK.findall(" ".join(DATE.sub("", cell) for cell in cells))
        if any(cells) and len(clocks) not in (1, 2):
            table.fail(row, f"'{' '.join(cells).strip()}' is no time of day, such as 08:15")
        found.append(("".join(DATE.findall(cells[0])), [_minute(*clock) for clock in clocks]))
    step = np.diff(sorted({times[0] for _, times in found if times})).min(initial=DAY)
    for _, times in found:
        if len(times) == 1:
            times[:] = [times[0], times[0] + step] if step < DAY else []
        if times:
            # A bin that ends at 08:14 or 08:59 includes that minute.
            times[1] = times[0] + ((times[1] + (times[1] % 5 == 4) - times[0]) % DAY or DAY)
    return [(date, tuple(times)) for date, times in found]


def _minute(hour: str, minute: str, half: str) -> int:
    return 60 * (int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)) + int(minute)


def _placed(part: _Part, network: Network, reading: Reading) -> _Part:
    if part.fault:
        raise InputError(part.fault)
    if unknown := reading.log.labels.unknown(part.key):
        raise InputError(f"the study has no {unknown}")
    place = part.place
    if isinstance(place, tuple) and len(place) == 3:
        place = Turn(place[:2], place[1:])
    if not isinstance(place, Turn):
        return replace(part, sites=_links(part, network))
    first, second = network.position(place.from_link), network.position(place.to_link)
    if network.head[first] != network.tail[second] or part.direction == "both":
        raise InputError("a turn has one direction, from a link into the next")
    return replace(part, sites=(Turn(network.link_ids[first], network.link_ids[second]),))


def _links(part: _Part, network: Network) -> tuple[Hashable, ...]:
    a, way = network.position(part.place), part.direction
    link, nodes = network.link_ids[a], (network.tail[a], network.head[a])
    ends = network.node_ids[nodes[0]], network.node_ids[nodes[1]]
    if part.ends not in (None, ends):
        raise InputError(f"link {part.place} runs from {ends[0]} to {ends[1]}")
    if way in ("", "ab"):
        return (link,)
    is_back = (network.tail == nodes[1]) & (network.head == nodes[0])
    backs = [network.link_ids[b] for b in np.flatnonzero(is_back)]
    twins = [b for b in backs if f"{link}:back" == b or f"{b}:back" == link]
    if way in DIRECTIONS and (backs or way == "ba"):
        back = twins[0] if twins else network.link(ends[::-1])
        return (back,) if way == "ba" else (link, back)
    # The id of a one-way link says which direction it is, and so do two nodes.
    if f"{link}:back" not in twins or isinstance(part.place, tuple):
        return (link,)
    if COMPASS.fullmatch(way) and network.coordinates is not None:
        run = network.coordinates[nodes[1]] - network.coordinates[nodes[0]]
        # A road that runs nearly across the bearing could be signed either way.
        if 4 * abs(along := run @ BEARINGS[way[0]]) > np.hypot(*run):
            return (link,) if along > 0 else (twins[0],)
    raise InputError(f"link {link} is two-way, and the direction '{way}' is not AB, BA or both")


def _by_count(parts: list[_Part], network: Network) -> list[list[_Part]]:
    """The parts of each count. A station joins the carriageways of a divided road."""
    carriageways = defaultdict[str, dict[Any, None]](dict)
    for part in parts:
        if part.station and part.direction == "both" and len(part.sites) == 1:
            carriageways[part.station][part.sites[0]] = None
    found, twice = defaultdict[Any, list[_Part]](list), dict[Any, _Part]()
    for part in parts:
        if part.direction == "both" and len(part.sites) == 1:
            links = tuple(carriageways.get(part.station, ()))
            is_divided = len(links) == 2 and not _in_series(network, *links)
            lacking = "it is for both_ways, but neither the network nor its station has a way back"
            part = replace(part, sites=links) if is_divided else replace(part, fault=lacking)
        elif part.station and not part.direction and part.value and not part.minutes:
            other = twice.setdefault((part.station, part.key, part.date, part.value), part)
            pair = part.sites[0], other.sites[0]
            if part.sites != other.sites and not _in_series(network, *pair):
                raise InputError(
                    f"{part.where}: station {part.station} has this count on {listing(pair)}. "
                    "Add a column direction, with both if it is their total, or AB if each has it"
                )
        found[part.station, frozenset(part.sites), part.key].append(part)
    return list(found.values())


def _in_series(network: Network, *sites: Any) -> bool:
    """Whether one leads into the other, which is not its way back. A turn is counted by itself."""
    if any(isinstance(site, Turn) for site in sites):
        return True
    a, b = map(network.position, sites)
    return bool((network.head[a] == network.tail[b]) != (network.head[b] == network.tail[a]))


def _distinct(parts: list[_Part], table: Table | None) -> list[_Part]:
    first = dict[Any, _Part]()
    for part in parts:
        other = first.setdefault((part.date, part.lane, part.minutes), part)
        if (part.value, part.unit) == (other.value, other.unit):
            continue
        cause = f"{part.where}: this place is counted twice, with another value in {other.where}"
        columns = [table.header, table.rows[part.row], table.rows[other.row]] if table else []
        cells = zip(*columns, strict=True)
        if len(apart := [name for name, ours, theirs in cells if ours != theirs]) > 1:
            cause += f". The rows differ in {listing(apart)}"
        raise InputError(f"{cause}. Rows are told apart by station, lane, date and start_time")
    return list(first.values())


def _count(parts: list[_Part], s: Supernetwork) -> Count:
    """Each lane must cover the count's whole span, on each date."""
    first, strips = parts[0], defaultdict[tuple[str, str], list[_Part]](list)
    if first.fault:
        raise InputError(first.fault)
    period = first.key.period if s.travellers.periods else None
    count = Count(first.sites, 0, period, first.key.user_class)
    hours, value, variance = count.hours(s), 0.0, 0.0
    # A total stands for the lanes, or the bins, that are listed beside it.
    parts = [part for part in parts if not part.lane] or parts
    parts = [part for part in parts if not part.minutes] or parts
    for part in parts:
        strips[part.date, part.lane].append(part)
        span = (part.minutes[1] - part.minutes[0]) / 60 if part.minutes else hours
        factor = _factor(part.unit, span, s)
        value, variance = value + factor * part.value, variance + (factor * part.error) ** 2
    for strip in strips.values():
        bins = sorted(part.minutes for part in strip if part.minutes)
        if any(one[1] > later[0] for one, later in pairwise(bins)):
            raise InputError("its intervals of time overlap")
        if bins and not math.isclose(covered := np.diff(bins).sum() / 60, hours):
            raise InputError(f"its intervals cover {covered:g} h, and the model's flow {hours:g} h")
    dates, lanes = (len(set(names)) for names in zip(*strips, strict=True))
    if len(strips) < dates * lanes:
        raise InputError("some of its lanes are missing on some dates")
    return replace(count, value=value / dates, error=math.sqrt(variance) / dates)


def _factor(unit: str, hours: float, s: Supernetwork) -> float:
    """The vehicles in so many hours, for each of this unit."""
    if not (found := UNIT.fullmatch({"vph": "/h", "vpd": "/day"}.get(unit, unit))):
        raise InputError(f"its unit '{unit}' is unknown: use veh, veh/h or veh/day")
    if found["pcu"] and any(layer.pce != 1 for layer in s.index.layers if layer.drives):
        raise InputError(f"its unit is {unit}, and counts are held against vehicles")
    if found["day"] and hours != 24:
        raise InputError(f"its unit is {unit}, and the model's flow is for {hours:g} h")
    return hours if found["h"] else 1


def _unused(table: Table | None) -> list[str]:
    if table is None:
        return []
    used, ignores = table.ledger.used(), table.reading.ignores
    left = [name for j, name in enumerate(table.header) if j not in used and any(table.cells(j))]
    left = [name for name in left if not ignores(name)]
    return [f"{table.source}: these columns are not used: {listing(left, 12)}."] if left else []
