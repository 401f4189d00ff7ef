"""A run on a toll road, which is priced from its entry to its exit."""

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass(frozen=True)
class Journey:
    """An unbroken run on a study's `toll_road`. Goals and tolls can name it like a link.

    Attributes:
        entry, exit: the ids of the nodes at which it joins and leaves the toll road.

    >>> print(tollset.Journey(1, 3))
    journey 1 to 3
    """

    entry: Hashable
    exit: Hashable

    def __str__(self) -> str:
        return f"journey {self.entry} to {self.exit}"
