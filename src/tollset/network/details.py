"""What a network keeps of its files besides the model: the user's columns, shapes and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from tollset.network.account import ReadingAccount
from tollset.network.arrays import Floats, Ints, offsets

OwnColumns = Mapping[str, list[Any]]


@dataclass(frozen=True, eq=False)
class Shapes:
    """Link a runs through `points[start[a]:start[a + 1]]`, or straight if it has no points."""

    start: Ints
    points: Floats

    @classmethod
    def of(cls, lines: Sequence[Floats]) -> Self:
        return cls(offsets(list(map(len, lines))), np.concatenate([np.zeros((0, 2)), *lines]))

    def __getitem__(self, link: int) -> Floats:
        return self.points[self.start[link] : self.start[link + 1]]


@dataclass(frozen=True, eq=False)
class Details:
    """Nothing here changes an equilibrium.

    Attributes:
        link_columns, node_columns: the user's own columns, by position. Blank cells are None.
        trip_columns: the same for trips, whose pairs are in its columns origin and destination.
        roles: which of the link columns holds the name, lanes, speed or toll.
        class_tolls: the link columns that hold existing tolls for one class.
        toll_factor, distance_factor: how tolls and lengths entered the fixed costs.
        doubtful_zones: whether routes may cross zones only because no file or option says.
        hours: how many the capacities were read for, and so the trips are.
        listed_zones: the positions of those that the demand's files list, with trips or without.
    """

    link_columns: OwnColumns = field(default_factory=dict)
    node_columns: OwnColumns = field(default_factory=dict)
    trip_columns: OwnColumns = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)
    class_tolls: Sequence[str] = ()
    shapes: Shapes | None = None
    crs: str | None = None
    account: ReadingAccount = field(default_factory=ReadingAccount)
    time_unit: str | None = None
    length_unit: str | None = None
    toll_factor: float = 0.0
    distance_factor: float = 0.0
    doubtful_zones: bool = False
    listed_zones: Sequence[int] = ()
    hours: float = 1.0

    def texts(self, role: str) -> list[str]:
        """The links' cells in the column that has this role; none if all are blank."""
        cells = self.link_columns.get(self.roles.get(role, ""), [])
        given = any(cell is not None for cell in cells)
        return ["" if cell is None else str(cell) for cell in cells] if given else []

    def lines(self, ends: Floats) -> Shapes:
        """Each link's shape, or else the straight line between its two `ends`."""
        if (shapes := self.shapes) is None:
            return Shapes(2 * np.arange(len(ends) + 1), ends.reshape(-1, 2))
        return Shapes.of([shapes[a] if len(shapes[a]) else own for a, own in enumerate(ends)])
