"""A network's arrays, who may use its links, and what it keeps of its files."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import groupby
from typing import Any, Self, TypeAlias

import numpy as np

from tollset.errors import listing, printable
from tollset.network.arrays import Flags, Floats, Ints, offsets
from tollset.network.delays import Delay
from tollset.network.demand import Demand, Zones
from tollset.network.turns import Turn, Turns

CARS = {"auto", "car", "cars", "sov", "drive", "vehicle", "motor_vehicle", "motorcar", "passenger"}
EVERYONE, NOBODY = "all", "none"
# The groups that GMNS recommends, where a network defines none of its own by these names.
GROUPS = {"auto": "car, truck, bus", "car": "sov, hov2, hov3+"}
GROUPS |= dict.fromkeys(("drive", "vehicle", "motor_vehicle"), "auto")


def words(text: str) -> set[str]:
    return set(re.findall(r"[\w+]+", text.casefold()))


@dataclass(frozen=True)
class Uses:
    """How to read a list of uses. A blank one is open to all.

    Attributes:
        groups: the uses in each group; among letters, that of each mode's name.
        letters: whether each letter is a use, with capitals told apart.
        turns: the ids of the two links of each turn that has a list, and that list.
        elsewhere: the lists of other periods and cases. A use that they name exists here too.
    """

    groups: Mapping[str, str] = field(default_factory=dict)
    letters: bool = False
    turns: Sequence[Sequence[Any]] = ()
    elsewhere: Sequence[str] = ()

    def named(self, text: str) -> set[str]:
        """The uses in a list, with the members of its groups."""
        if self.letters:
            return {text} if text in (EVERYONE, NOBODY) else set(re.findall(r"\w", text))
        members = {name.casefold(): words(own) for name, own in {**GROUPS, **self.groups}.items()}
        found = words(text)
        while new := set().union(*(members.get(use, ()) for use in found)) - found:
            found |= new
        return found

    def use_of(self, name: str) -> str:
        """As the lists write it. A mode's name may be in the singular or the plural."""
        if not self.letters:
            return name.casefold()
        letter = {own.casefold().removesuffix("s"): use for own, use in self.groups.items()}
        return letter.get(name.casefold().removesuffix("s"), name) if len(name) > 1 else name

    def barring(self, texts: Iterable[str], traffic: Iterable[str]) -> set[str]:
        """The lists that admit none of the traffic's uses."""
        wanted = {EVERYONE, *map(self.use_of, traffic)}
        return {text for text in set(texts) if (own := self.named(text)) and not own & wanted}

    def barring_class(self, texts: Iterable[str], name: str) -> set[str]:
        """The lists that bar a class. They bind one that any of them names, or its parent."""
        texts = set(texts)
        known = set().union(
            *map(self.named, [*texts, *self.elsewhere]), map(self.use_of, self.groups)
        )
        for use in name, re.sub(r"_\d+$", "", name):
            if (use := self.use_of(use)) in known - {EVERYONE, NOBODY}:
                return self.barring(texts, CARS if use in CARS else [use])
        return set()


OwnColumns = Mapping[str, list[Any]]
# Files give links whole numbers or text. A graph may give them any key.
LinkId: TypeAlias = Hashable


@dataclass(frozen=True)
class Entry:
    """One column of a file, or one field that no column gave.

    Attributes:
        role: what the file holds, such as links or demand.
        column: the name in the file; empty if the field comes from a rule alone.
        field: what the column gave; empty if it went unused.
        rule: how the field was made, such as "times lanes" or "by default 0.15".
    """

    role: str
    source: str
    column: str
    field: str
    unit: str = ""
    rule: str = ""

    def __str__(self) -> str:
        parts = self.column, self.rule, self.unit and f"in {self.unit}"
        return printable(", ".join(filter(None, parts)))


@dataclass(frozen=True, repr=False)
class ReadingAccount:
    """Print it, or look at its `table`. `unused_files` lie beside the files that were read."""

    entries: tuple[Entry, ...] = ()
    unused_files: tuple[str, ...] = ()

    @property
    def table(self) -> Any:
        """The entries as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(map(vars, self.entries), columns=list(Entry.__annotations__))

    def __repr__(self) -> str:
        lines = []
        for (role, source), entries in groupby(self.entries, lambda e: (e.role, e.source)):
            by_field: dict[str, list[Entry]] = {}
            for entry in entries:
                by_field.setdefault(entry.field or "unused", []).append(entry)
            width = max(map(len, by_field))
            lines.append(f"{role.capitalize()} from {source}")
            for name, own in by_field.items():
                most = len(own) if name == "unused" else 4
                lines.append(f"  {name:<{width}}  {listing(own, most)}")
        if self.unused_files:
            lines.append(f"Files not read: {listing(self.unused_files, 30)}")
        return printable("\n".join(lines) or "There is no account of this network's files.")

    def to_dict(self) -> dict[str, Any]:
        return {"entries": list(map(asdict, self.entries)), "unused_files": list(self.unused_files)}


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
    """What a study may look up besides the network's own arrays.

    Attributes:
        link_columns, node_columns: the user's own columns, by position. Blank cells are None.
        trip_columns: the same for trips, whose pairs are in its columns origin and destination.
        roles: which of the link columns holds the name, lanes, speed or toll.
        class_tolls: the link columns that hold existing tolls for one class.
        toll_factor, distance_factor: how tolls and lengths entered the fixed costs.
        doubtful_zones: whether routes may cross zones only because no file or option says.
        bars_trip_ends: whether routes may not cross zones that only trips show.
        no_demand: why no trips were read, for a study that turns out to need them.
        hours: how many the capacities were read for, and so the trips are.
        period: the name of the one that the files were read for, if any.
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
    bars_trip_ends: bool = False
    no_demand: str | None = None
    listed_zones: Sequence[int] = ()
    hours: float = 1.0
    period: str | None = None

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
