"""A network's arrays, which its tables and edits are made from."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from tollset.network.arrays import Flags, Floats, Ints
from tollset.network.delays import Delay
from tollset.network.demand import Demand, Zones
from tollset.network.details import Details
from tollset.network.turns import Turn, Turns
from tollset.network.uses import Uses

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
    notes: tuple[str, ...] = ()
    details: Details = field(default_factory=Details)
    listed_turns: Turns = field(default_factory=Turns)
    uses: Uses | None = None

    def ends(self) -> tuple[list[Hashable], list[Hashable]]:
        """The ids of each link's from node and to node."""
        ids = self.node_ids
        return [ids[i] for i in self.tail.tolist()], [ids[i] for i in self.head.tolist()]


def barred_to(network: Roads, user_class: str | None) -> tuple[list[LinkId], list[Turn]]:
    """The links and turns whose uses leave out the class of this name."""
    if (uses := network.uses) is None or user_class is None:
        return [], []
    texts = network.details.texts("uses")
    barring = uses.barring_class([*texts, *(text for *_, text in uses.turns)], user_class)
    links = [a for a, text in zip(network.link_ids, texts, strict=False) if text in barring]
    return links, [Turn(a, b) for a, b, text in uses.turns if text in barring]


def departure_nodes(network: Roads) -> Ints:
    """The node of the search graph at which routes leave each node."""
    count, through = len(network.node_ids), network.through
    return np.where(through, np.arange(count), count + np.cumsum(~through) - 1)
