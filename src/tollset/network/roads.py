"""A network's arrays, which its tables and edits are made from."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.delays import Delay
from tollset.network.demand import Demand, Zones
from tollset.network.details import Details
from tollset.network.turns import Turns

# Files give links whole numbers or text. A graph may give them any key.
LinkId: TypeAlias = Hashable


@dataclass(frozen=True, eq=False, repr=False)
class Roads:
    """The fields of a `Network`."""

    name: str
    link_ids: list[LinkId]
    node_ids: list[Hashable]
    tail: Ints
    head: Ints
    delay: Delay
    fixed_cost: Floats
    capacity: Floats
    length: Floats
    zones: Zones
    demand: Demand
    through: Flags
    coordinates: Floats | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    details: Details = field(default_factory=Details)
    listed_turns: Turns = field(default_factory=Turns)

    def ends(self) -> tuple[list[Hashable], list[Hashable]]:
        """The ids of each link's from node and to node."""
        ids = self.node_ids
        return [ids[i] for i in self.tail.tolist()], [ids[i] for i in self.head.tolist()]
