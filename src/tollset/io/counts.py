"""Counts from a mapping, a table, a file or a column of the network."""

import math
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing, suggestion
from tollset.io.formats.sources import holding, is_path, read_table
from tollset.labels import Key
from tollset.network.counts import MOST_COUNTS, Count, Counts
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Turn
from tollset.tables.cells import MISSING
from tollset.tables.labelled import blocks
from tollset.tables.options import Reading
from tollset.tables.table import Table, as_text
from tollset.typed import Amount, require

# The columns by which a row may name its place.
NAMING = ("from_link", "to_link"), ("from_node", "via_node", "to_node"), ("link",), ("from", "to")


def read_counts(
    source: Any, s: Supernetwork, reading: Reading | None = None, period: str | None = None
) -> Counts:
    """A count that names no period is for this one, or else for the day."""
    if isinstance(source, Counts):
        return source
    reading, own = reading or Reading(), s.network.details.link_columns
    if isinstance(source, str) and source in own:
        source = dict(zip(s.network.link_ids, own[source], strict=True))
    elif isinstance(source, str) and not os.path.exists(source) and not Path(source).suffix:
        hint = suggestion(source, own) if own else "they have none of the user's own"
        raise InputError(f"there is no file '{source}', and no such column of the links: {hint}")
    reading.log.labels = s.labels
    if hasattr(source, "items") and not hasattr(source, "columns"):
        rows, notes = list(_of_mapping(source, s)), []
    elif is_path(source) or hasattr(source, "columns"):
        tests = [holding(reading, *ends) for ends in NAMING]
        table = read_table(source, reading, "counts", lambda row: any(test(row) for test in tests))
        rows = list(_of_table(table.with_blanks(MISSING)))
        notes = [*reading.log.notes, *_unused(table)]
    else:
        raise InputError(
            "counts must be a mapping, a table, a file or the name of a column of the links"
        )
    if len(rows) > MOST_COUNTS:
        raise InputError(f"there are {len(rows):,} counts, and the limit is {MOST_COUNTS:,}")
    matched, unmatched = [], []
    for row in rows:
        try:
            matched.append(row.count(s, period))
        except InputError as error:
            unmatched.append((row.where, row.value, str(error)))
    if not matched:
        named = f" in {source}" * is_path(source)
        first = f": {unmatched[0][0]}: {unmatched[0][2]}" if unmatched else named
        raise InputError(f"no count {'matches the network' if unmatched else 'is given'}{first}")
    return Counts(matched, unmatched, notes)


@dataclass(frozen=True)
class _Row:
    """`place` is a link's id, its two nodes, a `Turn` or a turn's three nodes."""

    where: str
    place: Any
    value: float
    key: Key
    both_ways: bool = False
    error: float = math.nan
    ends: Any = None
    fault: str = ""

    def count(self, s: Supernetwork, period: str | None) -> Count:
        if self.fault:
            raise InputError(self.fault)
        if unknown := s.labels.unknown(self.key):
            raise InputError(f"the study has no {unknown}")
        if period and self.key.period not in (None, period):
            raise InputError(f"it is for the period {self.key.period}, which is not this result's")
        return Count(
            self._sites(s.network),
            self.value,
            period or self.key.period,
            self.key.user_class,
            self.error,
        )

    def _sites(self, network: Network) -> tuple[Hashable, ...]:
        place = self.place
        if isinstance(place, tuple) and len(place) == 3:
            place = Turn(place[:2], place[1:])
        if isinstance(place, Turn):
            first, second = network.position(place.from_link), network.position(place.to_link)
            if network.head[first] != network.tail[second] or self.both_ways:
                raise InputError("a turn has one direction, from a link into the next")
            return (Turn(network.link_ids[first], network.link_ids[second]),)
        a = network.position(place)
        ends = network.node_ids[network.tail[a]], network.node_ids[network.head[a]]
        if self.ends not in (None, ends):
            raise InputError(f"link {place} runs from {ends[0]} to {ends[1]}")
        back = (
            self.both_ways
            and ((network.tail == network.head[a]) & (network.head == network.tail[a])).any()
        )
        return tuple(map(network.link, [place, *[ends[::-1]] * bool(back)]))


def _of_mapping(given: Any, s: Supernetwork) -> Iterator[_Row]:
    for key, place, value in s.labels.flattened(given, dict):
        if as_text(value) not in ("", "<NA>"):
            where = " ".join(map(str, [*filter(None, key), place]))
            yield _Row(where, place, float(require(f"the count for {where}", value, Amount)), key)


def _of_table(table: Table) -> Iterator[_Row]:
    places = _places(table)
    both, errors = table.flags("both_ways", False), table.numbers("error", np.nan)
    table.refuse(errors == 0, "the error must be above 0")
    kinds, bounds = table.text("measurement_type"), table.flags("upper_bound_flag", False)
    cells = (
        (block.column, row, key, value)
        for key, block in blocks(table, "count", ("period", "class"))
        for row, value in zip(block.rows.tolist(), block.numbers(np.nan).tolist(), strict=True)
    )
    for _, row, key, value in sorted(own for own in cells if not math.isnan(own[-1])):
        (place, ends), fault = places[row], ""
        if kinds[row].casefold() not in ("", "link", "turn", "movement"):
            fault = f"it measures {kinds[row]}, and not a link"
        elif bounds[row] or place is None:
            fault = "it is only an upper bound" if bounds[row] else "it names no link"
        yield _Row(table.where(row), place, value, key, both[row], errors[row], ends, fault)


def _places(table: Table) -> list[tuple[Any, Any]]:
    """Each row's place in the first way that it has filled in, and any two nodes that it names."""
    ways = []
    for fields in (own for own in NAMING if all(map(table.has, own))):
        rows = zip(*(table.ids(field, optional=True) for field in fields), strict=True)
        ways.append((fields, [None if "" in row else row for row in rows]))
    if not ways:
        table.column("link")
    found = []
    for row in range(len(table)):
        given: dict[Any, Any] = {fields: own[row] for fields, own in ways if own[row]}
        way, ids = next(iter(given.items()), ((), (None,)))
        place = Turn(*ids) if way == NAMING[0] else ids[0] if len(ids) == 1 else ids
        found.append((place, given.get(("from", "to"))))
    return found


def _unused(table: Table) -> list[str]:
    used = table.ledger.used()
    left = [name for j, name in enumerate(table.header) if j not in used and any(table.cells(j))]
    return [f"{table.source}: these columns are not used: {listing(left, 12)}."] * bool(left)
