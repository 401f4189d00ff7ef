"""How to read a network: the arguments of `read_network`, and the scenario's [network] table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from tollset.errors import InputError, suggestion
from tollset.labels import Key, Labels
from tollset.network import units
from tollset.tables.columns import ALIASES, normal
from tollset.tables.ledger import ReadingLog
from tollset.typed import Amount, Listed, Lowered, Positive, typed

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
