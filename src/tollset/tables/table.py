"""A table of text cells that remembers where each row came from. Every reader produces one."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from tollset.errors import InputError, listing
from tollset.network.arrays import Flags, Floats, Ints
from tollset.tables import cells
from tollset.tables.options import ALIASES, Ledger, Reading, find_column

TRUE, FALSE = {"true", "1", "1.0", "yes", "y", "t"}, {"false", "0", "0.0", "no", "n", "f"}


class Stored(str):
    """The text of a number that was stored as a number, and so has no decimal mark to guess."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Cells are text, and taking a column for a field enters that in the `ledger`.

    Attributes:
        origins: for each column, the ledger's columns that it was made from.
        decimal: the decimal mark to assume where the cells themselves do not show one.
        marks: those that the rest of the file shows, if this is only a `part` of it.
        texts: the columns that are known to hold text, even if it looks like numbers.
        crs: the coordinate system that the file states.
    """

    source: str
    header: list[str]
    rows: list[list[str]]
    lines: Sequence[Any]
    reading: Reading
    ledger: Ledger
    origins: Sequence[tuple[int, ...]]
    decimal: str | None = "."
    place: str = "line"
    texts: frozenset[str] = frozenset()
    crs: str | None = None
    marks: frozenset[str] = frozenset()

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

    def refuse_repeat(self, row: int, keys: Sequence[Hashable], what: str) -> NoReturn:
        """For a row whose key an earlier one has, with another value."""
        first, used = keys.index(keys[row]), self.ledger.used()
        differing = (j for j, cell in enumerate(self.rows[row]) if cell != self.rows[first][j])
        apart = [self.header[j] for j in differing if not used.intersection(self.origins[j])]
        cause = f"{what} is already on {self.place} {self.lines[first]}, with another value"
        self.fail(row, cause + f". The rows differ in {listing(apart)}" * bool(apart))

    def select(self, rows: Ints) -> "Table":
        kept = [self.rows[i] for i in rows]
        return replace(self, rows=kept, lines=[self.lines[i] for i in rows])

    def part(self, rows: Ints) -> "Table":
        """Rows whose numbers are written like those of the others."""
        return replace(self.select(rows), marks=frozenset(self._shown))

    def with_column(self, name: str, cells: Sequence[str], origin: tuple[int, ...] = ()) -> "Table":
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return replace(
            self, header=[*self.header, name], rows=rows, origins=[*self.origins, origin]
        )

    def with_cells(self, column: int, cells: Sequence[str]) -> "Table":
        own = zip(self.rows, cells, strict=True)
        return replace(self, rows=[[*row[:column], cell, *row[column + 1 :]] for row, cell in own])

    def renamed(self, names: Mapping[int, str]) -> "Table":
        return replace(self, header=[names.get(j, name) for j, name in enumerate(self.header)])

    def with_blanks(self, missing: set[str]) -> "Table":
        """For a format that has its own words for a missing value."""
        return replace(self, rows=[["" if c in missing else c for c in row] for row in self.rows])

    def find(self, field: str) -> list[int]:
        return find_column(self.header, field, self.reading)

    def has(self, field: str) -> bool:
        return bool(self.find(field))

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def peek(self, field: str) -> list[str]:
        """A field's cells, for a look that does not count as using them."""
        found = self.find(field)
        return self.cells(found[0]) if found else [""] * len(self)

    def name_of(self, field: str) -> str:
        """The heading of a field's column, or nothing."""
        return next((self.header[j] for j in self.find(field)), "")

    def column(self, field: str) -> int:
        found = self.find(field)
        if any(self.cells(j) != self.cells(found[0]) for j in found[1:]):
            name = self.header[found[0]]
            raise InputError(f"{self.source}: the column {name} appears twice, with other values")
        if not found:
            raise InputError(
                f"{self.source}: no column holds '{field}'. The columns are "
                f"{listing(filter(None, self.ledger.header), 25)}; name the right one in `columns`"
            )
        self.ledger.use(field, tuple(k for j in found for k in self.origins[j]))
        return found[0]

    def text(self, field: str) -> list[str]:
        return self.cells(self.column(field)) if self.has(field) else [""] * len(self)

    def note(self, text: str) -> None:
        self.reading.log.notes.append(f"{self.source}: {text}")

    def ids(self, field: str, optional: bool = False) -> list[Hashable]:
        name, texts = self.header[self.column(field)], self.text(field)
        if texts and texts[-1].casefold() in cells.TOTALS:
            self.fail(len(texts) - 1, "this looks like a row of totals: remove it")
        known: dict[str, Hashable] = {}
        for text in dict.fromkeys(texts):
            try:
                if text in ("", "NaN", "nan") and not optional:
                    raise ValueError("is missing")
                known[text] = cells.identifier(str(text))
            except ValueError as error:
                self.fail(texts.index(text), f"{name} '{text}' {error}")
        return [known[text] for text in texts]

    def edges(self, side: str, field: str) -> tuple[list[Hashable], dict[int, Hashable]]:
        """For a matrix: the ids down its first column, and that of each other column."""
        columns = [j for j, name in enumerate(self.header) if j and name]
        down = replace(self, header=[side, *self.header[1:]], reading=Reading()).ids(side)
        try:
            across = [cells.identifier(self.header[j]) for j in columns]
        except ValueError as error:
            raise InputError(f"{self.source}: an id in the header {error}") from error
        for kind, ids in ("row", down), ("column", across):
            if len(set(ids)) < len(ids):
                twice = next(own for own in ids if ids.count(own) > 1)
                place = "zone" if side == "origin" else "node"
                raise InputError(f"{self.source}: {place} {twice} has more than one {kind}")
        self.ledger.use(field, tuple(columns), rule="a matrix")
        return down, dict(zip(columns, across, strict=True))

    def numbers(self, field: str, default: Any = None, signed: bool = False) -> Floats:
        """Finite numbers. Blank cells, or a missing column, take the default if there is one."""
        default = self.reading.defaults.get(field, default)
        if default is not None and not self.has(field):
            if isinstance(default, int | float) and default > 0:
                self.ledger.use(field, rule=f"by default {default:g}")
            return np.full(len(self), default, float)
        texts = self.text(field)
        is_guess = isinstance(default, int | float) and default > 0
        if is_guess and field not in self.reading.defaults and "" in texts:
            blanks = f"{texts.count(''):,} blank cells of {field}, the first here,"
            self.reading.log.notes.append(
                f"{self.where(texts.index(''))}: {blanks} count as {default:g}."
            )
        return self.numbers_at(self.column(field), default, signed)

    def numbers_at(self, column: int, default: Any = None, signed: bool = False) -> Floats:
        name, texts = self.header[column], self.cells(column)
        known: dict[tuple[str, type], float] = {}
        keys = list(zip(texts, map(type, texts), strict=True))
        for key in dict.fromkeys(keys):
            try:
                known[key] = self._number(text := key[0], default is not None, signed)
            except ValueError as error:
                self.fail(keys.index(key), f"{name} {repr(text[:40]) + ' ' if text else ''}{error}")
        values = np.array([known[key] for key in keys], float)
        return values if default is None else np.where(np.isnan(values), default, values)

    def _number(self, text: str, optional: bool, signed: bool) -> float:
        if not text and optional:
            return np.nan
        if text.casefold() in cells.BLANK:
            raise ValueError("is not a number" if text else "is missing")
        plain = cells.PLAIN.fullmatch(text) and (
            "." not in text or type(text) is Stored or self._decimal == "."
        )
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
        fields = {j for field in ALIASES for j in self.find(field)}
        known, others = set(self.marks), set[str]()
        for j, name in enumerate(self.header):
            own = known if j in fields or cells.PLAIN.fullmatch(name) else others
            own |= cells.decimal_marks({c for c in self.cells(j) if type(c) is not Stored})
        # A user's own "12,15" may be a list of bus lines, and must not overrule the usual mark.
        return known or (others if self.decimal is None else others & {self.decimal})

    @cached_property
    def _decimal(self) -> str | None:
        if len(self._shown) == 1:
            return next(iter(self._shown))
        return None if self._shown else self.decimal

    def values_at(self, column: int) -> list[Any]:
        """A column of the user's own: numbers or truth values if all are, and None for blanks."""
        texts = self.cells(column)
        known: dict[str, Any] = {text: text for text in set(texts) - cells.MISSING}
        if self.header[column] in self.texts:
            pass
        elif all(text.casefold() in ("true", "false") for text in known):
            known = {text: text.casefold() == "true" for text in known}
        elif all(cells.WHOLE.fullmatch(text) for text in known):
            known = {text: int(text) for text in known}
        elif not any(cells.CODE.fullmatch(text) for text in known):
            with suppress(ValueError):
                return [self._number(t, False, signed=True) if t in known else None for t in texts]
        return [known.get(text) for text in texts]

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
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    # A column without a heading must still appear in the account.
    names = [
        name or f"column {j + 1}" * any(row[j] for row in padded) for j, name in enumerate(header)
    ]
    lines, origins = [line for line, _ in kept], [(j,) for j in range(width)]
    table = Table(
        source, list(header), padded, lines, reading, Ledger(source, names), origins, **more
    )
    overlong = np.array([any(row[named:]) for _, row in kept], bool)
    table.refuse(overlong, f"more values than the {named} columns; is a separator unquoted?")
    return table


def as_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else Stored(repr(float(value)).removesuffix(".0"))
    if isinstance(value, Decimal):
        return as_text(float(value))
    return "" if value is None else str(value).strip()


def _texts(column: Any, missing: str) -> list[str]:
    if column.dtype.kind not in "fiu":
        return list(map(as_text, column.astype(object).where(column.notna(), missing)))
    # Most columns of numbers have few distinct ones. A missing one has the place -1.
    place, distinct = column.factorize()
    texts = [*map(as_text, distinct.tolist()), missing]
    return [texts[k] for k in place.tolist()]


def frame_table(frame: Any, reading: Reading, source: str, place: str = "row") -> Table:
    """In a file or a GIS layer a missing value is a blank. In a DataFrame it is a slip."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"{source} must be a path or a DataFrame, not {type(frame).__name__}")
    labels, crs = frame.index.tolist(), None
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    geometry = getattr(frame, "active_geometry_name", None)
    if isinstance(geometry, str):
        crs = frame.crs and frame.crs.to_string()
        shapes = {} if "geometry" in frame.columns else {geometry: "geometry"}
        frame = frame.to_wkt(rounding_precision=-1).rename(columns=shapes)
    missing = "" if place == "feature" or isinstance(geometry, str) else "NaN"
    columns = (_texts(column, missing) for _, column in frame.items())
    rows = [(n, row) for n, *row in zip(labels, *columns, strict=True)]
    header = [as_text(name) for name in frame.columns]
    is_text = (all(isinstance(cell, str) for cell in own.dropna()) for _, own in frame.items())
    texts = frozenset(name for name, holds in zip(header, is_text, strict=True) if holds)
    return table_of(source, header, rows, reading, place=place, texts=texts, crs=crs)
