"""OpenStreetMap's roads as OSMnx gives them: in a graph, a GeoDataFrame or a GeoPackage."""

import re

from tollset.io.tables import cells
from tollset.io.tables.table import Table, as_text
from tollset.network.units import METRES

# Veh/h a lane, for OpenStreetMap roads, which have no capacity.
LANE_CAPACITY = 900.0
# OpenStreetMap's values of `highway` for ways that cars may not use.
NOT_ROADS = {
    *("footway", "cycleway", "path", "steps", "pedestrian", "bridleway", "corridor", "platform"),
    *("elevator", "busway", "bus_guideway", "construction", "proposed"),
}
ROADS = re.compile("motorway|trunk|primary|secondary|tertiary|residential|unclassified|service")
ONE_WAY = {"true", "yes", "1", "-1"}


def is_osmnx(table: Table) -> bool:
    """Other networks have a column highway too, with flags or numbers of roads."""
    kinds = set(table.peek("highway")) if table.place == "edge" or table.has("maxspeed") else ()
    return table.has("osmid") or any(ROADS.search(kind) or kind in NOT_ROADS for kind in kinds)


def completed(table: Table) -> Table:
    """OSMnx has metres, km/h and seconds, lists on merged edges, and lanes for both directions."""
    reading = table.reading
    reading.presume("m", "km/h")
    reading.capacity_per_lane = bool(reading.capacity_per_lane)
    ways = [set(re.findall(r"\w+", text)) - cells.MISSING for text in table.peek("highway")]
    uses = [";".join(sorted(own)) if own <= NOT_ROADS else "" for own in ways]
    table = _filled(table, "uses", uses, "highway", "allowed_uses")
    times = [
        as_text(min(own) / 60) if (own := _tagged(t)) else "" for t in table.peek("travel_time")
    ]
    table = _filled(table, "free_time", times, "travel_time")
    table = _filled(table, "speed", list(map(_speed, table.peek("maxspeed"))), "maxspeed")
    lanes = [
        max(min(_tagged(text), default=1) / (1 if flag.casefold() in ONE_WAY else 2), 1)
        for text, flag in zip(table.peek("lanes"), table.peek("oneway"), strict=True)
    ]
    lacking = [
        text in cells.MISSING and not use
        for text, use in zip(table.peek("capacity"), uses, strict=True)
    ]
    if any(lacking) and "capacity" not in {*reading.columns, *reading.defaults}:
        reading.log.notes.append(
            f"{sum(lacking):,} edges have no capacity and get {LANE_CAPACITY:g} a lane. Give them "
            "one, or set it in defaults."
        )
        table = _filled(table, "capacity", [as_text(LANE_CAPACITY * n) for n in lanes], "lanes")
    return table


def _filled(table: Table, field: str, values: list[str], source: str, name: str = "") -> Table:
    """With these values where a field is blank, unless the user has settled it."""
    if not any(values) or (
        field != "speed" and field in {*table.reading.columns, *table.reading.defaults}
    ):
        return table
    if found := table.find(field):
        own = zip(table.cells(found[0]), values, strict=True)
        return table.with_cells(
            found[0], [new if old in cells.MISSING else old for old, new in own]
        )
    origin = tuple(k for j in table.find(source) for k in table.origins[j] if field == "free_time")
    return table.with_column(name or field, values, origin)


def _speed(text: str) -> str:
    factor = METRES["mi"] / METRES["km"] if "mph" in text else 1
    return as_text(min(own) * factor) if (own := _tagged(text)) else ""


def _tagged(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text)]
