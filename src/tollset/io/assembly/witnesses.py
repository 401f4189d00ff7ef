"""The units of lengths, speeds and times: from the cells, or from a second witness in the file."""

import re
from contextlib import suppress

import numpy as np

from tollset.errors import InputError
from tollset.io.assembly import shapes
from tollset.io.assembly.link_costs import unit_of
from tollset.io.formats import geojson
from tollset.io.tables import cells
from tollset.io.tables.columns import unit_in
from tollset.io.tables.table import Table, as_text
from tollset.network import units
from tollset.network.arrays import Floats

# Roads bend and their times are rounded, so a witness agrees if it is within this factor.
AGREES = 1.25
# So many rows are enough to show a unit.
SAMPLE = 300
# The speeds that go with each unit of length.
USUAL_SPEED = {"m": "km/h", "km": "km/h", "mi": "mi/h", "ft": "mi/h"}
QUANTITY = re.compile(r"([\d.,]+) ?([A-Za-z/]+) ?")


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
        crs = geojson.WGS84 if geojson.in_degrees(points) else None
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
