"""Tables whose values differ by period, class or case. docs/formats.md gives the rules.

A label is a column's values or a part of a heading. `blocks` gives a quantity under each of its
labels, and `under` a whole table as it is under one of them.
"""

import re
from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tollset.errors import InputError
from tollset.labels import Key, Labels
from tollset.network.arrays import Floats, Ints
from tollset.network.units import stated_unit
from tollset.tables import cells
from tollset.tables.options import ALIASES, LINKS, TURNS, find_column, normal, unit_in
from tollset.tables.table import Table

PERIOD_NAME = re.compile(r".*(period|timeday|timeofday|timeslice|interval).*|tod(id)?|hour|slice")
PERIOD_VALUE = re.compile(
    r"(?i)(ea|am|md|ip|op|pm|ev|nt|night|midday|(off|inter)?.?peak)\d?|.*\d:?\d\d[-_]\d.*"
)
USUAL_PERIODS = Labels(dict.fromkeys(["ea", "am", "md", "ip", "op", "pm", "ev", "nt", "peak"], 1))
# The headings of columns of labels.
HEADINGS = {
    "period": PERIOD_NAME,
    "class": re.compile("(user|veh|vehicle)?class|veh(icle)?type"),
    "case": re.compile("case"),
}
# For each kind of table, the fields that say which row it is, and those that may differ.
NAMING = "link", "from", "to", "from_link", "to_link", "from_node", "via_node", "to_node", "node"
FIELDS = {
    role: [field for field in fields if field not in (*NAMING, "period", "geometry")]
    for role, fields in {"links": LINKS, "turns": [*TURNS, "uses"]}.items()
}
FIELDS |= {
    q: [q, "weight", "coefficient"] for q in ("limit", "flow", "ratio", "toll", "time", "cost")
}
NO_QUANTITY = re.compile("(id|year|date|account)$|^(county|country)")
SIDE = re.compile(r"(?i)^(ab|ba)[_ ]?|[_ ]?(ab|ba)(?=\s*[(\[]|$)")


class Block(NamedTuple):
    """One column in some rows of a `table`. `is_wide` says that its heading has the class."""

    table: Table
    rows: Ints
    column: int
    unit: str
    is_wide: bool

    def numbers(self, default: float | None = None, signed: bool = False) -> Floats:
        return self.table.part(self.rows).numbers_at(self.column, default, signed)


def blocks(table: Table, field: str, kinds: Container[str] = ()) -> list[tuple[Key, Block]]:
    """Once the keys have taken their columns. Labels of these `kinds` may be unknown ones."""
    groups, found = row_groups(table, kinds), []
    for heading, (column, unit) in _columns(table, field).items():
        for key, rows in groups.items():
            if any(map(all, zip(key, heading, strict=True))):
                table.fail(
                    rows[0], f"{table.header[column]} is for {heading}, and this row for {key}"
                )
            block = Block(table, rows, column, unit, bool(heading.user_class))
            found.append((key.joined(heading), block))
    return found


def row_groups(table: Table, kinds: Container[str] = ()) -> dict[Key, Ints]:
    """The rows under each key. Columns of these `kinds` count even if the study has no such."""
    found: dict[Key, Ints] = {Key(): np.arange(len(table))}
    for kind in HEADINGS:
        stated = {name.casefold(): name for name in table.reading.log.labels.names[kind]}
        for j in _free(table) if stated or kind in kinds else ():
            word = {
                text: cells.code(text).casefold() for text in set(table.cells(j)) - cells.MISSING
            }
            if _is_label(kind, table.header[j], set(word.values()), set(stated), kind in kinds):
                table.ledger.use(kind, table.origins[j], rule="of each row")
                name = {text: stated.get(own, own) for text, own in word.items()}
                names = np.array([name.get(text, "") for text in table.cells(j)], object)
                found = {
                    key.joined(Key.of(kind, own or None)): rows[names[rows] == own]
                    for key, rows in found.items()
                    for own in dict.fromkeys(names[rows])
                }
                break
    return found


def _is_label(kind: str, heading: str, values: set[str], stated: set[str], is_sought: bool) -> bool:
    """By its heading, or since most of its values are names of this kind and no mere numbers."""
    usual = set(filter(PERIOD_VALUE.fullmatch, values)) if kind == "period" else set()
    known = {value for value in usual | values & stated if not value.isdigit()}
    is_headed = known and HEADINGS[kind].fullmatch(normal(heading))
    is_clear = is_sought or normal(heading) == "tod" or is_headed
    if not values or (values.isdisjoint(stated) and not is_clear):
        return False
    # Akçelik's function has a period too, which is a number of hours.
    if not is_sought and normal(heading) == "period" and not known and not stated <= values:
        return False
    return bool(
        HEADINGS[kind].fullmatch(normal(heading)) or (stated and 2 * len(known) > len(values))
    )


def _free(table: Table) -> list[int]:
    """The columns that nothing has taken, and that the user has not dismissed."""
    used, ignores = table.ledger.used(), table.reading.ignores
    named = (j for j, name in enumerate(table.header) if name and not ignores(name))
    return [j for j in named if table.origins[j] and used.isdisjoint(table.origins[j])]


def _columns(table: Table, field: str) -> dict[Key, tuple[int, str]]:
    """A quantity's columns with their units."""
    reading, found, plain = table.reading, dict[Key, tuple[int, str]](), [""] * len(table.header)
    mapped = reading.columns.get(field)
    aliases = set(map(normal, [mapped] if mapped else ALIASES.get(field, field).split()))

    def is_stem(stem: str) -> bool:
        return normal(stated_unit(stem)[0]) in ("", *aliases)

    for j in _free(table):
        stem, key = reading.log.labels.split(name := table.header[j], is_stem)
        if not any(key) or name.casefold() in aliases:
            plain[j] = name if name == mapped else stated_unit(name)[0]
        elif (other := found.setdefault(key, (j, stated_unit(stem)[1]))[0]) != j:
            raise InputError(f"{table.source}: both {table.header[other]} and {name} are for {key}")
        else:
            table.ledger.use(field, table.origins[j])
    if (rest := replace(table, header=plain)).has(field) or not found:
        found[Key()] = (j := rest.column(field)), stated_unit(table.header[j])[1]
    if not mapped:
        _require_no_others(table, field, found)
    return found


def _require_no_others(table: Table, field: str, found: Mapping[Key, tuple[int, str]]) -> None:
    """Numbers under a heading with the quantity's name must not go unused in silence."""
    words = tuple({*map(normal, ALIASES.get(field, field).split())} - {"flow"})
    for j in _free(table):
        name = normal(heading := table.header[j])
        is_like = name.startswith(words) or name.endswith(words)
        if not is_like or NO_QUANTITY.search(name) or PERIOD_NAME.fullmatch(name):
            continue
        values = table.values_at(j)
        is_plain = Key() in found and values == table.values_at(found[Key()][0])
        if is_plain or not any(type(value) in (int, float) and value for value in values):
            continue
        if field != "volume" or list(found) == [Key()]:
            advice = ", or list it in ignore" * table.reading.log.takes_options
            raise InputError(
                f"{table.source}: the column {heading} is for no period or class of the study. "
                f"Remove it{advice}"
            )
        table.ledger.use("another period or class", table.origins[j])
        table.reading.log.unloaded[f"trips of {heading}"] = table.source


def plain_block(table: Table, field: str) -> Block:
    """For a quantity that cannot differ by label, or a table that is already `under` one."""
    for key, block in (found := blocks(table, field)):
        if any(key):
            raise InputError(
                f"{table.source}: {table.header[block.column]} cannot be for {key} here"
            )
    return found[0][1]


def under(table: Table, role: str, wanted: Key) -> Table:
    """The table with the most specific rows and columns in place of the plain ones."""
    if role not in FIELDS or not any(table.reading.log.labels.names.values()):
        return table
    table.reading.log.lists_of_uses.update(table.peek("uses"))
    return _under_columns(_under_rows(table, role, wanted), role, wanted)


def _is_wanted(table: Table, role: str, key: Key, wanted: Key) -> bool:
    table.reading.log.by_period.update([role] * bool(key.period))
    if unknown := table.reading.log.labels.unknown(key):
        table.reading.log.unloaded[f"rows of {unknown}"] = table.source
    if (key.user_class and not wanted.user_class) or (key.case and not wanted.case):
        raise InputError(f"{table.source}: it has values for {key}, but is read for all alike")
    if key.period and key.case:
        raise InputError(
            f"{table.source}: nothing can be given for {key}, since their edits multiply"
        )
    return key.covers(wanted)


def _under_rows(table: Table, role: str, wanted: Key) -> Table:
    """Rows that have the same ends under several labels are one link or turn."""
    if not any(map(any, groups := row_groups(table))):
        return table
    ends = list(zip(*(map(cells.code, table.peek(field)) for field in NAMING), strict=True))
    table = table.renamed(dict.fromkeys(table.ledger.used(), ""))
    # Parallel links have the same ends too, and go by their order under each label.
    first, versions = dict[object, int](), dict[object, list[tuple[Key, int]]]()
    for key in sorted(groups, key=lambda key: key.depth):
        seen, is_wanted = Counter[object](), _is_wanted(table, role, key, wanted)
        for row in groups[key].tolist():
            seen[ends[row]] += 1
            first.setdefault(road := (ends[row], seen[ends[row]]), row)
            if is_wanted and not all(own.covers(key) for own, _ in versions.get(road, ())):
                table.fail(row, f"this row is for {key}, and another could count as well")
            versions.setdefault(road, []).extend([(key, row)] * is_wanted)
    roads = enumerate(sorted(first, key=first.__getitem__), 1)
    kept = {number: [row for _, row in versions[road]] for number, road in roads if versions[road]}
    found = table.part(np.array([rows[0] for rows in kept.values()], int))
    for level in range(2, 1 + max(map(len, kept.values()), default=0)):
        closer = table.select(np.array([rows[:level][-1] for rows in kept.values()]))
        found = overruled(found, {j: closer.cells(j) for j in range(len(table.header))})
    if role == "links" and not table.has("link"):
        table.ledger.use("link", rule="the road's place among those of all periods, from 1")
        return found.with_column("link", list(map(str, kept)))
    return found


def _fields(stem: str, role: str, table: Table) -> list[str]:
    plain = [SIDE.sub("", stem)]
    fields = FIELDS[role] if len(normal(*plain)) > 1 else ()
    return [field for field in fields if find_column(plain, field, table.reading)]


def labelled_fields(table: Table, role: str, labels: Labels) -> dict[int, tuple[str, Key]]:
    """The plain heading and the labels of columns such as AM_CAP, CAPAM or AB_CAP_AM."""
    is_field = partial(_fields, role=role, table=table)
    split = {j: labels.split(table.header[j], is_field) for j in _free(table)}
    return {j: own for j, own in split.items() if any(own[1])}


def _under_columns(table: Table, role: str, wanted: Key) -> Table:
    log, applied, names = table.reading.log, dict[int, Key](), table.header
    labelled = labelled_fields(table, role, log.labels)
    table = table.renamed(dict.fromkeys(labelled, ""))
    for j, (stem, key) in sorted(labelled.items(), key=lambda item: item[1][1].depth):
        field = _fields(stem, role, table)[0]
        table.ledger.use(field, table.origins[j])
        log.by_period.update(["capacity"] * bool(key.period and "capacity" in field))
        log.lists_of_uses.update(table.cells(j) if field == "uses" else ())
        # A result's columns by class only follow from its plain ones.
        is_results = not wanted.user_class and f"flow_{key.user_class}" in names
        if is_results or not _is_wanted(table, role, key, wanted):
            continue
        alike = (k for k, name in enumerate(table.header) if field in _fields(name, role, table))
        plain = [k for k in alike if side_of(table.header[k]) == side_of(stem)]
        k = [*(k for k in table.find(field) if k in plain), *plain, j][0]
        if not applied.get(k, Key()).covers(key):
            raise InputError(f"{table.source}: {stem} is given for both {applied[k]} and {key}")
        if k == j:
            table = table.renamed({j: stem}).with_column(usual_name(stem), [""] * len(table))
        elif _unit(stem) not in ("", _unit(table.header[k])):
            raise InputError(f"{table.source}: {names[j]} must have the unit of {table.header[k]}")
        table, applied[k] = overruled(table, {k: table.cells(j)}), key
    return table


def side_of(heading: str) -> str:
    return normal("".join(SIDE.findall(heading)[0])) if SIDE.search(heading) else ""


def _unit(heading: str) -> str:
    return unit_in(heading) or stated_unit(heading)[1]


def usual_name(name: str) -> str:
    return re.sub(r"(?i)^((ab|ba)[_ ]?)?", r"\g<0>usual ", name, count=1)


def overruled(table: Table, changes: Mapping[int, list[str]]) -> Table:
    """With these cells where they are not blank. Further columns keep the `usual` ones."""
    for j, given in changes.items():
        old, name = table.cells(j), table.header[j]
        new = [
            usual if own in cells.MISSING else own for own, usual in zip(given, old, strict=True)
        ]
        if name and new != old:
            if usual_name(name) not in table.header:
                table = table.with_column(usual_name(name), old)
            table = table.with_cells(j, new)
    return table


def usual(table: Table, field: str) -> list[str]:
    """A field's cells before a period, a case or an edit overruled them."""
    name = normal(usual_name(table.name_of(field)))
    found = (
        j for j, own in enumerate(table.header) if not table.origins[j] and normal(own) == name
    )
    return next(map(table.cells, found), table.peek(field))
