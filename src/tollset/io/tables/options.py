"""How to read a network: the arguments of `read_network`, and the scenario's [network] table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tollset.typed import typed

if TYPE_CHECKING:
    from tollset.io.tables.ledger import Ledger


@typed
@dataclass
class Reading:
    """The options of one reading, and the notes and ledgers that it leaves.

    A format fills in the options that the user has left open and that its files state.
    """

    demand: Any = None
    nodes: Any = None
    toll_factor: float | None = None
    distance_factor: float | None = None
    through_zones: bool | None = None
    delay: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, float] = field(default_factory=dict)
    length_unit: str | None = None
    speed_unit: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    matrix: str | None = None
    lookup: str | None = None
    drop_unknown_zones: bool = False
    drop_unreachable: bool = False
    format: str | None = None
    layer: str | None = None
    ignore: Sequence[str] | str = ()
    uses: Sequence[str] | str | None = None
    capacity_per_lane: bool | None = None
    hours: float | None = None
    time_unit: str | None = None
    crs: Any = None
    turns: Any = None
    movements: str | None = None
    period: str | None = None
    # What was read, with its role, and the files that lay beside it.
    ledgers: list[tuple[str, "Ledger"]] = field(default_factory=list, init=False)
    unused_files: list[str] = field(default_factory=list, init=False)
    notes: list[str] = field(default_factory=list, init=False)
    # The positions of the zones that the demand lists, and whether units are only presumed.
    zones: set[int] = field(default_factory=set, init=False)
    presumes_units: bool = field(default=False, init=False)
    # All the periods of the day, what was found to differ by period, and the file of each further
    # period that has trips.
    periods: list[str] = field(default_factory=list, init=False)
    by_period: set[str] = field(default_factory=set, init=False)
    other_periods: dict[str, str] = field(default_factory=dict, init=False)
    # How many times the capacities count in the period that is being read.
    capacities_in_period: float = field(default=1.0, init=False)

    def presume(self, length_unit: str, speed_unit: str | None = None) -> None:
        """The units that a format usually has, unless any are set. The files may still differ."""
        if not self.length_unit and not (speed_unit and self.speed_unit):
            self.length_unit, self.speed_unit = length_unit, self.speed_unit or speed_unit
            self.presumes_units = True
