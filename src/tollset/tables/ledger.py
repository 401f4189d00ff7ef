"""The record of what a file's columns were used for, and of all that a reading found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tollset.labels import Labels
from tollset.network.roads import Entry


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
