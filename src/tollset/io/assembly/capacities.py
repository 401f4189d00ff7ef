"""Each link's capacity for all its lanes and for the whole period of the demand."""

import numpy as np

from tollset.io.formats import gmns
from tollset.io.tables import cells
from tollset.io.tables.table import Table
from tollset.network.arrays import Flags, Floats

# Vehicles an hour. A motorway lane carries 2,400 at best.
MOST_PER_LANE = 2600


def read_capacity(table: Table, is_gmns: bool, connectors: Flags) -> Floats:
    """Infinite where the file says so, and on `connectors` that have none."""
    endless = np.zeros(len(table), bool)
    for j in (
        j
        for field in ("total_capacity", "lane_capacity", "capacity")
        for j in table.find(field)[:1]
    ):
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
