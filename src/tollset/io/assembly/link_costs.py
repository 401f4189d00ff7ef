"""Delay functions, capacities and fixed costs from the columns of a table of links.

Lengths, speeds and times take their units from the cells, or from a second witness in the file.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.assembly import shapes
from tollset.io.formats import gmns
from tollset.io.formats.gis import WGS84, in_degrees
from tollset.network import units
from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.delays import PARAMETERS, Delay, delay_from
from tollset.network.units import per_passage, stated_unit
from tollset.tables import cells
from tollset.tables.labelled import usual
from tollset.tables.options import normal, unit_in
from tollset.tables.table import Table, as_text

# Vehicles an hour. A motorway lane carries 2,400 at best.
MOST_PER_LANE = 2600
# TAPLite's numbers in the column vdf_type.
NUMBERED_FAMILIES = {"0": "bpr", "1": "conical"}
# OpenStreetMap says whether a road has a toll, and not how much. Merged edges have both words.
TOLL_MARKS = {"yes", "no", "true", "false", "['yes', 'no']", "['no', 'yes']"}
# Roads bend and their times are rounded, so a witness agrees if it is within this factor.
AGREES = 1.25
# So many rows are enough to show a unit.
SAMPLE = 300
# The speeds that go with each unit of length.
USUAL_SPEED = {"m": "km/h", "km": "km/h", "mi": "mi/h", "ft": "mi/h"}
QUANTITY = re.compile(r"([\d.,]+) ?([A-Za-z/]+) ?")


def _following(table: Table, field: str, cause: str) -> Floats:
    """The factor by which a period, a case or an edit changed the `cause` of a field it left alone.

    It is NaN where the cause has no usual value.
    """
    factor, now, before = np.ones(len(table)), table.peek(cause), usual(table, cause)
    cells_of = zip(now, before, table.peek(field), usual(table, field), strict=True)
    rows = np.flatnonzero([new != old and own == was != "" for new, old, own, was in cells_of])
    if len(rows):
        j, changed = table.find(cause)[0], table.select(rows)
        new, old = (
            changed.numbers_at(j, 0),
            changed.with_cells(j, [before[i] for i in rows]).numbers_at(j, np.nan),
        )
        name = table.name_of(field)
        changed.refuse(
            (old != new) & (old * new == 0),
            f"{name} cannot follow this change of {cause}: set it as well",
        )
        factor[rows] = np.where(old == new, 1, new / np.where(old == 0, 1, old))
    return factor


def read_capacity(table: Table, is_gmns: bool, connectors: Flags) -> Floats:
    """Infinite where the file says so, and on `connectors` that have none."""
    endless = np.zeros(len(table), bool)
    fields = "total_capacity", "lane_capacity", "capacity"
    for j in (j for field in fields for j in table.find(field)[:1]):
        if (own := np.array([text.casefold() in cells.INFINITE for text in table.cells(j)])).any():
            texts = ["0" if skip else text for skip, text in zip(own, table.cells(j), strict=True)]
            table, endless = table.with_cells(j, texts), endless | own
    capacity = _finite_capacity(table, is_gmns)
    is_stated = np.isfinite(capacity).any()
    return np.where(endless | (connectors & ~(capacity > 0) & is_stated), np.inf, capacity)


def _finite_capacity(table: Table, is_gmns: bool) -> Floats:
    """NaN where none is given. In GMNS `capacity` is for a lane and an hour, `VDF_cap1` for all."""
    reading, rules = table.reading, []
    whole = table.numbers("total_capacity", np.nan) if is_gmns else np.full(len(table), np.nan)
    if is_gmns and table.has("total_capacity"):
        whole = whole * np.nan_to_num(_following(table, "total_capacity", "lanes"), nan=1)
    if not np.isnan(whole).any():
        if reading.hours is not None or reading.capacity_per_lane:
            name = table.name_of("total_capacity")
            table.note(f"{name} is for all lanes and hours as it is. List it in ignore otherwise.")
        return whole
    stated_by_lane = table.has("lane_capacity") and not table.has("capacity")
    field = "lane_capacity" if stated_by_lane else "capacity"
    capacity = table.numbers(field, np.nan)
    per_lane = stated_by_lane or _is_per_lane(table, capacity, is_gmns)
    if per_lane and (table.has("lanes") or "lanes" in reading.defaults or not is_gmns):
        capacity = capacity * table.numbers("lanes", 1 if table.has("lanes") else None)
        rules.append("times lanes")
    else:
        capacity = capacity * np.nan_to_num(_following(table, field, "lanes"), nan=1)
    if reading.hours is not None:
        capacity = capacity * reading.hours
        rules.append(f"times {reading.hours:g} hours")
    if is_gmns and table.has("peak_factor"):
        factor = table.numbers("peak_factor", 1)
        table.refuse(factor == 0, f"{table.name_of('peak_factor')} must be above 0")
        capacity = capacity * factor
        rules.append("times the peak factor")
    if table.has(field):
        table.ledger.use(field, rule=", ".join(rules))
    return np.where(np.isnan(whole), capacity, whole)


def _is_per_lane(table: Table, capacity: Floats, is_gmns: bool) -> bool:
    """As the user or the format says. A note gives any evidence to the contrary."""
    if table.reading.capacity_per_lane is not None:
        return table.reading.capacity_per_lane
    if not table.has("lanes"):
        return is_gmns
    given = table.values_at(table.find("lanes")[0])
    lanes = np.array([n if isinstance(n, int | float) else np.nan for n in given])
    if not (wide := (lanes > 1) & (capacity > 0)).any():
        return is_gmns
    typical, name = float(np.median(capacity[wide])), table.name_of("capacity")
    if typical <= MOST_PER_LANE and not is_gmns:
        table.note(
            f"{name} counts as the whole link's, though {typical:,.0f} would fit one of its "
            f"{table.name_of('lanes')}. Set capacity_per_lane to true or false."
        )
    elif typical > MOST_PER_LANE and is_gmns:
        # Since its version 1.0, osm2gmns writes the capacity of all lanes together.
        whole = gmns.is_from_osm(table)
        table.note(
            f"{name} counts as {'that of all lanes' if whole else 'per lane'}, "
            f"{'since' if whole else 'though'} {typical:,.0f} an hour is implausible for one lane. "
            "Set capacity_per_lane to true or false."
        )
        return not whole
    return is_gmns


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
    time *= _following(table, "free_time", "length") / _following(table, "free_time", "speed")
    missing: Ints = np.flatnonzero(np.isnan(time))
    if not len(missing):
        table.ledger.use("free_time", unit=time_unit or "")
        return time
    if not table.has("length") or not (table.has("speed") or "speed" in reading.defaults):
        table.numbers("free_time")
        table.fail(missing[0], "the time cannot follow this speed without a usual one, or a length")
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
    if table.numbers("toll", 0).any() and reading.toll_factor is None:
        table.note("its tolls cost nothing until toll_factor is set.")
    return toll_and_distance(table, length) + table.numbers("fixed_cost", 0)


def toll_and_distance(table: Table, length: Floats) -> Floats:
    reading, toll = table.reading, 0 * length
    if reading.toll_factor and TOLL_MARKS.isdisjoint(map(str.casefold, table.peek("toll"))):
        # The factor is for the file's own currency.
        per = "".join(stated_unit(table.name_of("toll"))[1].partition("/")[1:])
        toll = table.numbers("toll", 0)
        toll = per_passage(toll, per, length, unit_of(table, "length"), None, table.source)
    return (reading.toll_factor or 0) * toll + (reading.distance_factor or 0) * length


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


def with_plain_numbers(table: Table, fields: tuple[str, ...]) -> Table:
    """Cells such as 0.532km or 1min 20s become numbers, with their unit in the heading."""
    for field in fields:
        texts = table.peek(field)
        given = {text for text in texts if text not in cells.MISSING | cells.INFINITE}
        if not given or any(QUANTITY.sub("", text) for text in given):
            continue
        stated = [units.short(unit) for text in sorted(given) for _, unit in QUANTITY.findall(text)]
        size = {"length": units.metres, "speed": units.metres_per_minute}.get(field, units.minutes)
        unit = "min" if size is units.minutes else max(stated, key=stated.count)
        unit = unit_of(table, "free_time" if size is units.minutes else field) or unit
        known = {}
        for text in given:
            where = table.source
            try:
                terms = QUANTITY.findall(text)
                # Programs that write units beside numbers write no thousands separators.
                total = sum(float(n.replace(",", ".")) * size(own, where) for n, own in terms)
            except ValueError:
                table.fail(texts.index(text), f"{table.name_of(field)} {text!r} is not a number")
            known[text] = as_text(float(f"{total / size(unit, where):.15g}"))
        j, name = table.find(field)[0], table.name_of(field)
        table = table.with_cells(j, [known.get(text, text) for text in texts])
        table = table if unit_in(name) else table.renamed({j: f"{name} ({unit})"})
    return table


def settle_units(table: Table, crs: str | None) -> None:
    """Hold the units that nobody has stated against the shapes, and against the times."""
    reading, step = table.reading, max(len(table) // SAMPLE, 1)
    table = table.select(np.arange(0, len(table), step))
    length, speed, time = (_numbers(table, field) for field in ("length", "speed", "free_time"))
    before = unit_of(table, "length")
    if reading.log.presumes_units or not before:
        shown = _matching(_shape_lengths(table, crs), length, units.METRES)
        # Where every link has a time, or a length in km or miles, nothing rests on the unit.
        needed = np.isnan(time).any() and table.has("speed") and shown in ("m", "ft")
        if shown and shown != before and (before or needed):
            reading.length_unit = shown
            if not unit_in(table.name_of("speed")) and (before or not reading.speed_unit):
                reading.speed_unit = USUAL_SPEED[shown]
            table.note(
                f"the shapes show that lengths are in {shown}, and speeds count as "
                f"{unit_of(table, 'speed')}. Set length_unit and speed_unit if they are not."
            )
    _hold_against_times(table, length / speed, time)


def _hold_against_times(table: Table, driven: Floats, time: Floats) -> None:
    """`driven` is length over speed, which is in hours if the two have like units."""
    reading, stated = table.reading, (unit_of(table, "length"), unit_of(table, "speed"))
    minutes = 60.0
    if stated[0] and stated[1]:
        where = table.source
        minutes = units.metres(stated[0], where) / units.metres_per_minute(stated[1], where)
    own = unit_of(table, "free_time")
    if (ratio := _typical(minutes * driven, time * units.MINUTES[own or "min"])) is None:
        return
    if 1 / AGREES < ratio < AGREES:
        return
    is_sure = all(stated) and not reading.log.presumes_units
    if not own and all(stated) and (shown := _matching(minutes * driven, time, units.MINUTES)):
        reading.time_unit = shown
        table.note(f"lengths and speeds show that times are in {shown}. Set time_unit if not.")
    elif not is_sure and (np.isnan(time).any() or reading.log.presumes_units):
        hours = time * units.MINUTES[own or "min"] / 60
        for length, speed in USUAL_SPEED.items():
            size = units.METRES[length] / units.METRES[speed.partition("/")[0]]
            if _matching(hours, driven, {length: size}):
                reading.length_unit, reading.speed_unit = length, speed
                return table.note(
                    f"its times show that lengths and speeds are in {length} and {speed}, or in "
                    "like units. Set length_unit and speed_unit if they are not."
                )


def _shape_lengths(table: Table, crs: str | None) -> Floats:
    """OpenStreetMap's shapes are in degrees, whether or not the file says so."""
    if crs is None and table.reading.log.presumes_units and table.has("geometry"):
        points = np.concatenate(shapes.read_shapes(table))
        crs = WGS84 if in_degrees(points) else None
    if crs is not None and table.has("length"):
        # Shapes in an unknown coordinate system are no witness.
        with suppress(InputError):
            return shapes.measured(table, crs)
    return np.full(len(table), np.nan)


def _numbers(table: Table, field: str) -> Floats:
    """The positive ones. Faults are reported when the column is read."""
    with suppress(InputError):
        for j in table.find(field)[:1]:
            values = table.numbers_at(j, np.nan)
            return np.where(values > 0, values, np.nan)
    return np.full(len(table), np.nan)


def _typical(true: Floats, given: Floats) -> float | None:
    """Their ratio, if it is much the same in most rows."""
    ratio = (true / given)[(true > 0) & (given > 0)]
    if not len(ratio):
        return None
    median = float(np.median(ratio))
    return median if np.mean(abs(np.log(ratio / median)) < np.log(AGREES)) > 0.5 else None


def _matching(true: Floats, given: Floats, sizes: dict[str, float]) -> str | None:
    ratio = _typical(true, given) or np.nan
    return next((unit for unit, size in sizes.items() if 1 / AGREES < ratio / size < AGREES), None)
