"""Counts from a mapping, a table, a file or a column of the network."""

import math
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tollset.errors import InputError, listing, suggestion
from tollset.io.formats.sources import holding, is_path, read_table
from tollset.network.counts import MOST_COUNTS, Count, Counts
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Turn
from tollset.tables.cells import MISSING
from tollset.tables.columns import normal
from tollset.tables.options import Reading
from tollset.tables.table import Table, as_text
from tollset.typed import Amount, require

NO_COUNT = -1.0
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
    if hasattr(source, "items") and not hasattr(source, "columns"):
        rows, notes = _of_mapping(source, s, []), []
    elif is_path(source) or hasattr(source, "columns"):
        tests = [holding(reading, *ends) for ends in NAMING]
        table = read_table(source, reading, "counts", lambda row: any(test(row) for test in tests))
        rows = list(_of_table(table.with_blanks(MISSING), s))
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
    period: str = ""
    user_class: str = ""
    both_ways: bool = False
    error: float = math.nan
    ends: Any = None
    fault: str = ""

    def count(self, s: Supernetwork, period: str | None) -> Count:
        if self.fault:
            raise InputError(self.fault)
        names = {name.casefold(): name for name in s.index.periods if name}
        if self.period and (named := names.get(self.period.casefold())) != (
            period := period or named
        ):
            raise InputError(f"it is for the period {self.period}, which is not this result's")
        if self.period and period is None:
            raise InputError(f"the study has no period {self.period}")
        if self.user_class and not s.index.layers_named(self.user_class):
            raise InputError(f"the study has no class {self.user_class}")
        return Count(
            self._sites(s.network), self.value, period, self.user_class or None, self.error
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


def _of_mapping(given: Any, s: Supernetwork, labels: list[str]) -> list[_Row]:
    """Names of periods and classes may head a key, or be the keys of inner mappings."""

    def is_label(name: object) -> bool:
        return isinstance(name, str) and (
            name in s.index.periods or bool(s.index.layers_named(name))
        )

    rows = []
    for key, value in given.items():
        if hasattr(value, "items"):
            if not is_label(key):
                raise InputError(
                    f"the counts are given for {key!r}, but there is no such period or class"
                )
            rows += _of_mapping(value, s, [*labels, key])
            continue
        own, place = list(labels), key
        while isinstance(place, tuple) and len(place) > 1 and is_label(place[0]):
            own, place = [*own, place[0]], place[1] if len(place) == 2 else place[1:]
        if as_text(value) in ("", "<NA>"):
            continue
        value = require(f"the count for {key}", value, Amount)
        when, who = (
            [name for name in own if (name in s.index.periods) is kind] for kind in (True, False)
        )
        if len(when) > 1 or len(who) > 1:
            raise InputError(f"the count for {key} names two periods or two classes")
        rows.append(
            _Row(
                " ".join(map(str, [*own, place])), place, float(value), "".join(when), "".join(who)
            )
        )
    return rows


def _of_table(table: Table, s: Supernetwork) -> Iterator[_Row]:
    names = [*filter(None, s.index.periods), *s.index.labels, *s.travellers.class_names]
    headings = list(map(normal, table.header))
    wide = {
        name: headings.index(heading)
        for name in names
        for heading in (normal(f"count {name}"), normal(f"{name} count"))
        if heading in headings
    }
    columns = {"": table.column("count")} if table.has("count") or not wide else {}
    for column in wide.values():
        table.ledger.use("count", (column,))
    places, periods, classes = _places(table), table.text("period"), table.text("class")
    both, errors = table.flags("both_ways", False), table.numbers("error", NO_COUNT)
    table.refuse(errors == 0, "the error must be above 0")
    kinds, bounds = table.text("measurement_type"), table.flags("upper_bound_flag", False)
    for name, column in (columns | wide).items():
        is_period = name in s.index.periods
        for row, value in enumerate(table.numbers_at(column, NO_COUNT).tolist()):
            fault = "it is only an upper bound" * bool(bounds[row]) or "it names no link" * (
                places[row][0] is None
            )
            if kinds[row].casefold() not in ("", "link", "turn", "movement"):
                fault = f"it measures {kinds[row]}, and not a link"
            period, who = name * is_period or periods[row], name * (not is_period) or classes[row]
            error = errors[row] if errors[row] > 0 else math.nan
            if value != NO_COUNT:
                yield _Row(
                    table.where(row),
                    places[row][0],
                    value,
                    period,
                    who,
                    both[row],
                    error,
                    places[row][1],
                    fault,
                )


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
