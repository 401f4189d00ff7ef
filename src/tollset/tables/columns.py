"""The names under which each field is recognised. Case, punctuation and units in brackets aside."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

from tollset.network import units

if TYPE_CHECKING:
    from tollset.tables.options import Reading

LINKS = {
    "link": "link link_id id",
    "from": "from from_node from_node_id init_node tail tail_node a_node source start_node "
    "from_id from_node_no i_node a u i",
    "to": "to to_node to_node_id term_node head head_node b_node target end_node to_id to_node_no "
    "j_node",
    "capacity": "capacity cap cap_prt",
    "total_capacity": "vdf_cap1 vdf_cap bpr_cap1",
    "lane_capacity": "lane_capacity capacity_per_lane",
    "peak_factor": "vdf_plf bpr_plf1",
    "free_time": "free_time free_flow_time fftt ftime t0 vdf_fftt1 vdf_fftt fft ff_time "
    "free_flow_travel_time bpr_fftt1 bpr_fftt t0_prt",
    "length": "length distance vdf_length_mi length_m length_km length_mi length_ft "
    "length_in_miles",
    "speed": "speed free_speed speed_kph free_flow_speed vdf_free_speed_mph speed_kmh speed_mph "
    "v0_prt",
    "lanes": "lanes num_lanes n_lanes number_of_lanes",
    "delay": "vdf_type delay_function delay vdf",
    "b": "b alpha vdf_alpha1 vdf_alpha bpr_alpha1 bpr_alpha",
    "power": "power beta vdf_beta1 vdf_beta bpr_beta1 bpr_beta",
    "alpha": "alpha conic_a vdf_alpha1 vdf_alpha",
    "j": "j",
    "period": "period",
    "preload": "preload",
    "toll": "toll vdf_toll vdf_toll1",
    "fixed_cost": "fixed_cost",
    "type": "type link_type",
    "name": "name street_name road_name link_name street road",
    "directed": "directed",
    "direction": "direction dir",
    "uses": "allowed_uses allowed_use uses modes tsys_set",
    "geometry": "geometry wkt geom wkt_poly",
} | {f"c{power}": f"c{power}" for power in range(1, 10)}
NODES = {
    "node": "node node_id id osmid n",
    "zone": "zone zone_id",
    "centroid": "is_centroid centroid node_type",
    "x": "x x_coord lon longitude",
    "y": "y y_coord lat latitude",
}
TRIPS = {
    "origin": "origin o o_zone_id from from_zone orig from_zone_no i",
    "destination": "destination d d_zone_id to to_zone dest to_zone_no j",
    "volume": "volume demand trips flow",
}
TURNS = {
    "from_link": "from_link from_link_id ib_link_id in_link",
    "to_link": "to_link to_link_id ob_link_id out_link",
    "penalty": "penalty penalty_s penalty_min turn_penalty t0_prt",
    "from_node": "from_node from_node_id from_node_no",
    "via_node": "via_node via_node_id via_node_no through_node",
    "to_node": "to_node to_node_id to_node_no",
}
# Files of values by link also have the links' own fields.
VALUES = {"limit": "limit", "flow": "flow volume target limit", "weight": "weight"}
COUNTS = {
    "count": "count counts observed observed_volume obs_volume ref_volume volume flow",
    "both_ways": "both_ways both_directions two_way",
}
ALIASES = LINKS | NODES | TRIPS | TURNS | VALUES | COUNTS
# A name that is mapped to one field is lost to the others of its table, but not to other tables.
TABLES = LINKS | VALUES, NODES, TRIPS, TURNS
# The names of a workbook's sheets or a database's layers, by what they hold.
SHEETS = {
    "links": ("links", "link", "network", "edges"),
    "demand": ("demand", "trips", "od", "matrix"),
    "nodes": ("nodes", "node"),
    "turns": ("turns", "turn", "movements", "movement"),
    "counts": ("counts", "count", "measurement"),
    "limits": ("limits", "limit", "targets", "goals"),
}
# The second node's column, where the first has one of these names.
PARTNERS = {"a": "b", "u": "v", "i": "j"}


@lru_cache(maxsize=4096)
def normal(name: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"[(\[].*?[)\]]", "", name).casefold())


def find_column(header: Sequence[str], field: str, reading: "Reading") -> list[int]:
    """The columns that hold a field: those under its mapped name, or else its best alias."""
    rivals = next((table for table in TABLES if field in table), ALIASES)
    taken = {
        normal(n) for other, n in reading.columns.items() if other != field and other in rivals
    }
    taken.update(map(normal, reading.ignore))
    names, aliases = list(map(normal, header)), ALIASES.get(field, field).split()
    if field == "to":
        starts = (names[j] for j in find_column(header, "from", reading))
        aliases += [PARTNERS[name] for name in starts if name in PARTNERS]
    elif field in ("b", "j", "flow"):
        taken.update(names[j] for j in find_column(header, "to", reading))
    mapped = [reading.columns[field]] if field in reading.columns else []
    for alias in mapped + [alias for alias in aliases if normal(alias) not in taken]:
        if found := [j for j, name in enumerate(names) if name == normal(alias)]:
            return [j for j in found if header[j] == alias] or found
    return []


def unit_in(name: str) -> str | None:
    """The unit that a column's name states, in brackets or as its last word."""
    stated = re.search(r"[(\[](.*?)[)\]]|[_ ]([A-Za-z]+)$", name)
    unit = units.short(stated[1] or stated[2] or "") if stated else ""
    length, _, time = unit.partition("/")
    known = (length in units.METRES and time in ("", *units.MINUTES)) or unit in units.MINUTES
    return unit if known else None
