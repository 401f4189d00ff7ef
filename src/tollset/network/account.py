"""The account of a reading: what became of every file and every column."""

from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

from tollset.errors import listing, printable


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
            for field, own in by_field.items():
                most = len(own) if field == "unused" else 4
                lines.append(f"  {field:<{width}}  {listing(own, most)}")
        if self.unused_files:
            lines.append(f"Files not read: {listing(self.unused_files, 30)}")
        return printable("\n".join(lines) or "There is no account of this network's files.")

    def to_dict(self) -> dict[str, Any]:
        return {"entries": list(map(asdict, self.entries)), "unused_files": list(self.unused_files)}
