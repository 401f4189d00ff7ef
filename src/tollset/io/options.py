"""How to read a network: the arguments of `read_network`, and the scenario's [network] table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Reading:
    """The options of one reading, and the notes that it leaves for the user."""

    demand: Any = None
    nodes: Any = None
    toll_factor: float | None = None
    distance_factor: float | None = None
    through_zones: bool | None = None
    delay: str = "bpr"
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
    notes: list[str] = field(default_factory=list, init=False)
