"""A table of text cells that remembers where each row came from. Every reader produces one."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.options import Reading
from tollset.io.tables import cells
from tollset.io.tables.columns import ALIASES, normal
from tollset.network.arrays import Flags, Floats, Ints

TRUE, FALSE = {"true", "1", "1.0", "yes", "y", "t"}, {"false", "0", "0.0", "no", "n", "f"}


def find_column(header: Sequence[str], field: str, reading: Reading) -> list[int]:
    """The columns that hold a field: those under its mapped name, or else its best alias."""
    names = [normal(name) for name in header]
    taken = {normal(name) for other, name in reading.columns.items() if other != field}
    mapped = [reading.columns[field]] if field in reading.columns else []
    for alias in mapped + [a for a in ALIASES.get(field, field).split() if normal(a) not in taken]:
        if found := [i for i, name in enumerate(names) if name == normal(alias)]:
            return [i for i in found if header[i] == alias] or found
    return []


@dataclass(frozen=True)
class Table:
    """`decimal` is the decimal mark to assume where the cells themselves do not show one."""

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: Sequence[Any]
    reading: Reading
    decimal: str | None = "."
    place: str = "line"

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.place} {self.lines[row]}"

    def fail(self, row: int, cause: str) -> NoReturn:
        raise InputError(f"{self.where(row)}: {cause}")

    def refuse(self, faulty: Flags, cause: str) -> None:
        if faulty.any():
            more = f" (and {faulty.sum() - 1:,} more like it)" if faulty.sum() > 1 else ""
            self.fail(int(faulty.argmax()), cause + more)

    def select(self, rows: Ints) -> "Table":
        kept = [self.rows[i] for i in rows]
        return replace(self, rows=kept, lines=[self.lines[i] for i in rows])

    def has(self, field: str) -> bool:
        return bool(find_column(self.header, field, self.reading))

    def column(self, field: str) -> int:
        found = find_column(self.header, field, self.reading)
        if len(found) > 1:
            raise InputError(f"{self.source}: the column {self.header[found[0]]} appears twice")
        if not found:
            raise InputError(
                f"{self.source}: no column holds '{field}'. The columns are "
                f"{listing(self.header, 15)}; name the right one in `columns`"
            )
        return found[0]

    def text(self, field: str) -> list[str]:
        if not self.has(field):
            return [""] * len(self)
        column = self.column(field)
        return [row[column] for row in self.rows]

    def ids(self, field: str, optional: bool = False) -> list[Hashable]:
        name, texts = self.header[self.column(field)], self.text(field)
        known: dict[str, Hashable] = {}
        for text in dict.fromkeys(texts):
            try:
                if text in ("", "NaN", "nan") and not optional:
                    raise ValueError("is missing")
                known[text] = cells.identifier(text)
            except ValueError as error:
                self.fail(texts.index(text), f"{name} '{text}' {error}")
        return [known[text] for text in texts]

    def numbers(self, field: str, default: Any = None, signed: bool = False) -> Floats:
        """Finite numbers. Blank cells, or a missing column, take the default if there is one."""
        default = self.reading.defaults.get(field, default)
        if default is not None and not self.has(field):
            return np.full(len(self), default, float)
        texts = self.text(field)
        if (
            isinstance(default, int | float)
            and default > 0
            and field not in self.reading.defaults
            and "" in texts
        ):
            blanks = f"{texts.count(''):,} blank cells of {field}, the first here,"
            self.reading.notes.append(
                f"{self.where(texts.index(''))}: {blanks} count as {default:g}."
            )
        return self.numbers_at(self.column(field), default, signed)

    def numbers_at(self, column: int, default: Any = None, signed: bool = False) -> Floats:
        name, texts = self.header[column], [row[column] for row in self.rows]
        known: dict[str, float] = {}
        for text in dict.fromkeys(texts):
            try:
                known[text] = self._number(text, default is not None, signed)
            except ValueError as error:
                self.fail(
                    texts.index(text), f"{name} {repr(text[:40]) + ' ' if text else ''}{error}"
                )
        values = np.array([known[text] for text in texts], float)
        return values if default is None else np.where(np.isnan(values), default, values)

    def _number(self, text: str, optional: bool, signed: bool) -> float:
        if not text and optional:
            return np.nan
        if text.casefold() in cells.BLANK:
            raise ValueError("is not a number" if text else "is missing")
        plain = cells.PLAIN.fullmatch(text) and ("." not in text or self._decimal == ".")
        value = float(text) if plain else cells.number(text, self._mark_for(text))
        if not abs(value) < 1e100:
            raise ValueError("is too large")
        if value < 0 and not signed:
            raise ValueError("is negative")
        return value

    def _mark_for(self, text: str) -> str | None:
        # An assumed point says nothing of what a comma means.
        return self._decimal if "," not in text or self._shown else None

    @cached_property
    def _shown(self) -> set[str]:
        if self.reading.decimal:
            return {self.reading.decimal}
        return cells.decimal_marks({cell for row in self.rows for cell in row})

    @cached_property
    def _decimal(self) -> str | None:
        if len(self._shown) == 1:
            return next(iter(self._shown))
        return None if self._shown else self.decimal

    def flags(self, field: str, default: bool) -> Flags:
        texts = [text.casefold() for text in self.text(field)]
        unclear = np.array([text not in TRUE | FALSE | cells.BLANK for text in texts], bool)
        self.refuse(unclear, f"{field} must be true, false or blank")
        return np.array([default if text in cells.BLANK else text in TRUE for text in texts], bool)


def table_of(
    source: str,
    header: Sequence[str],
    rows: list[tuple[Any, list[str]]],
    reading: Reading,
    **more: Any,
) -> Table:
    """A table from numbered rows. Empty rows are dropped, and short ones padded."""
    kept, width = [(line, row) for line, row in rows if any(row)], len(header)
    padded = [row if len(row) == width else (row + [""] * width)[:width] for _, row in kept]
    table = Table(source, list(header), padded, [line for line, _ in kept], reading, **more)
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    overlong = np.array([any(row[named:]) for _, row in kept], bool)
    table.refuse(overlong, f"more values than the {named} columns; is a separator unquoted?")
    return table


def as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else re.sub(r"\.0$", "", repr(float(value)))
    return "" if value is None else str(value).strip()
