"""How to read a table: the names of its fields, the options, and the record of what was used."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, Literal

from tollset.errors import InputError, suggestion
from tollset.labels import Key, Labels
from tollset.network import units
from tollset.network.roads import Entry
from tollset.typed import Amount, Listed, Lowered, Positive, typed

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
    "count": "count counts observed observed_volume obs_volume ref_volume volume flow "
    "two_way_count two_way_volume",
    "station": "station station_id count_station site site_id count_site counter counter_id "
    "count_point_id",
    "lane": "lane lane_id lane_no lane_number",
    "date": "date count_date survey_date",
    "start_time": "start_time start time_from from_time interval timestamp datetime time",
    "end_time": "end_time end time_to to_time",
    "error": "error",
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


@dataclass
class Use:
    """The columns that gave a field, by their place in the file."""

    columns: list[int] = field(default_factory=list)
    unit: str = ""
    rule: str = ""


@dataclass(eq=False)
class Ledger:
    """Every table that is derived from one file shares its ledger.

    A column counts as used only once its cells have been taken for a field, so the account cannot
    claim more than the reader did.
    """

    source: str
    header: list[str]
    uses: dict[str, Use] = field(default_factory=dict)

    def use(
        self, field: str, columns: tuple[int, ...] = (), unit: str = "", rule: str = ""
    ) -> None:
        use = self.uses.setdefault(field, Use())
        use.columns += [j for j in columns if j not in use.columns]
        use.unit, use.rule = unit or use.unit, rule or use.rule

    def used(self, besides: tuple[str, ...] = ()) -> set[int]:
        return {j for name, use in self.uses.items() if name not in besides for j in use.columns}

    def entries(self, role: str) -> list[Entry]:
        found = [
            Entry(role, self.source, column, name, use.unit, use.rule)
            for name, use in self.uses.items()
            for column in [self.header[j] for j in use.columns] or [""]
        ]
        used = self.used()
        unused = (name for j, name in enumerate(self.header) if name and j not in used)
        return found + [Entry(role, self.source, name, "") for name in unused]


@dataclass
class ReadingLog:
    """Several readings may share one.

    Attributes:
        labels: those of the whole study, and `sharing` its classes that take a share.
        takes_options: whether the call that reads can be given `ignore` and `columns`.
        adds_up: whether values by pair are trips, whose plain column is the sum of labelled ones.
        ledgers, unused_files: what was read, with its role, and the files that lay beside it.
        zones: the positions of those that the demand lists.
        by_period: the tables that were found to differ by period, and "capacity" if that does.
        unloaded: the file of any trips or rows of a period or class that the study lacks.
        trips: the blocks of each source that has been read, for the other periods to take.
        lists_of_uses: those of the links and turns in any period.
        capacities_in_period: how many times the capacities count in the period that is being read.
    """

    labels: Labels = field(default_factory=Labels)
    sharing: Sequence[str] = ()
    takes_options: bool = True
    adds_up: bool = True
    ledgers: list[tuple[str, Ledger]] = field(default_factory=list)
    unused_files: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    zones: set[int] = field(default_factory=set)
    presumes_units: bool = False
    by_period: set[str] = field(default_factory=set)
    unloaded: dict[str, str] = field(default_factory=dict)
    trips: dict[object, Any] = field(default_factory=dict)
    lists_of_uses: set[str] = field(default_factory=set)
    capacities_in_period: float = 1.0


Format = Literal["tntp", "csv", "gmns", "excel", "aequilibrae", "gis", "geojson", "visum"]


@typed
@dataclass
class Reading:
    """The options of one reading, and the `log` that it leaves.

    A format fills in the options that the user has left open and that its files state.
    """

    demand: Any = None
    nodes: Any = None
    toll_factor: Amount | None = None
    distance_factor: Amount | None = None
    through_zones: bool | None = None
    delay: Annotated[Literal["bpr", "conical", "akcelik", "polynomial"], Lowered] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, Amount] = field(default_factory=dict)
    length_unit: str | None = None
    speed_unit: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    matrix: str | None = None
    lookup: str | None = None
    drop_unknown_zones: bool = False
    drop_unreachable: bool = False
    format: Annotated[Format, Lowered] | None = None
    layer: str | None = None
    ignore: Annotated[Sequence[str], Listed] = ()
    uses: Annotated[Sequence[str], Listed] | None = None
    capacity_per_lane: bool | None = None
    hours: Positive | None = None
    time_unit: str | None = None
    crs: Any = None
    turns: Any = None
    movements: Annotated[Literal["complete", "partial", "taplite"], Lowered] | None = None
    period: str | None = None
    case: str | None = None
    u_turns: bool | None = None
    log: ReadingLog = field(default_factory=ReadingLog, init=False)

    def __post_init__(self) -> None:
        for name in {*self.columns, *self.defaults} - ALIASES.keys():
            raise InputError(f"there is no field '{name}': {suggestion(name, ALIASES)}")
        if self.time_unit:
            units.minutes(self.time_unit, "time_unit")
        periods = {self.period: self.hours or 1} if self.period else {}
        self.log.labels = Labels(periods, cases=[self.case] if self.case else [])

    @property
    def wanted(self) -> Key:
        return Key(self.period, case=self.case)

    def ignores(self, heading: str) -> bool:
        return normal(heading) in map(normal, self.ignore)

    def presume(self, length_unit: str, speed_unit: str | None = None) -> None:
        """The units that a format usually has, unless any are set. The files may still differ."""
        if not self.length_unit and not (speed_unit and self.speed_unit):
            self.length_unit, self.speed_unit = length_unit, self.speed_unit or speed_unit
            self.log.presumes_units = True
