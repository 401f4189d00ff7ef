"""Two-way links: `directed`, `oneway`, TransCAD's `direction` and AB/BA fields, and Visum's R_."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from tollset.io.assembly.nodes import require_unique
from tollset.io.assembly.unused import period_columns
from tollset.network.arrays import Flags, Ints
from tollset.tables import cells
from tollset.tables.options import LINKS, normal
from tollset.tables.table import Table

SIDES = "ab", "ba"
# 1 is from a to b, -1 from b to a, and 0 both ways.
DIRECTIONS = {"1": 1, "-1": -1, "0": 0}
ONE_WAY = DIRECTIONS | {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}
Ends = list[tuple[Hashable, Hashable]]


@dataclass(frozen=True)
class OneWay:
    """A row of `table` for each direction in which a link is open. `back` ones run from b to a."""

    table: Table
    ids: list[Hashable]
    starts: list[Hashable]
    ends: list[Hashable]
    back: Flags

    def select(self, kept: Flags) -> "OneWay":
        rows = np.flatnonzero(kept)
        ids, starts, ends = ([own[i] for i in rows] for own in (self.ids, self.starts, self.ends))
        return OneWay(self.table.select(rows), ids, starts, ends, self.back[rows])


def one_way(table: Table) -> OneWay:
    """A two-way link `a` is followed by its reverse, `a:back`."""
    ids, starts, ends = (table.ids(field) for field in ("link", "from", "to"))
    nodes, first = list(zip(starts, ends, strict=True)), dict[Hashable, int]()
    for i, link in enumerate(ids):
        # Both directions of a road may have a row under the same id.
        if (j := first.setdefault(link, i)) != i and nodes[j] == nodes[i][::-1] != nodes[i]:
            ids[i] = f"{link}:back"
    require_unique(table, ids, "link", _advice(table, ids))
    pairs = directional_columns(table)
    direction = _direction(table, pairs, nodes)
    row: Ints = np.repeat(np.arange(len(table)), 1 + (direction == 0))
    second = np.append(False, row[1:] == row[:-1])
    back = second | (direction[row] < 0)
    link_ids = [f"{ids[i]}:back" if two else ids[i] for i, two in zip(row, second, strict=True)]
    table = _merged(table.select(row), pairs, back)
    require_unique(table, link_ids, "link")
    tails = [(ends if b else starts)[i] for i, b in zip(row, back, strict=True)]
    heads = [(starts if b else ends)[i] for i, b in zip(row, back, strict=True)]
    return OneWay(table, link_ids, tails, heads, back)


def _advice(table: Table, ids: list[Hashable]) -> str:
    if len(set(ids)) < len(ids) and (columns := period_columns(table, ids)):
        return f". If {table.header[columns[0]]} tells periods apart, set period"
    return f". Give each row an id of its own, or list {table.name_of('link')} in ignore"


def _split(name: str) -> tuple[str, str, bool] | None:
    """The field, the side, and whether a separator shows that it is one."""
    if found := re.fullmatch(r"(?i)(.+?)([_ ]?)(ab|ba)(\s*[(\[].*)?", name):
        return found[1] + (found[4] or ""), found[3].lower(), bool(found[2])
    found = re.fullmatch(r"(?i)(ab|ba)([_ ]?)(.+)", name)
    return (found[3], found[1].lower(), bool(found[2])) if found else None


def directional_columns(table: Table) -> dict[str, dict[str, int]]:
    """For each field that is given by direction, its column for each side."""
    pairs: dict[str, dict[str, int]] = {}
    clear, ignored = set(), set(map(normal, table.reading.ignore))
    for j, name in enumerate(table.header):
        if normal(name) not in ignored and (parts := _split(name)):
            stem = next((s for s in pairs if normal(s) == normal(parts[0])), parts[0])
            if pairs.setdefault(stem, {}).setdefault(parts[1], j) != j:
                table.fail(0, f"the column {name} appears twice")
            clear.update([stem] * parts[2])
    for stem, sides in _reversed_columns(table).items():
        pairs.setdefault(stem, sides)
    return {stem: sides for stem, sides in pairs.items() if stem in clear or len(sides) == 2}


def _reversed_columns(table: Table) -> dict[str, dict[str, int]]:
    """Visum gives the other direction in columns R_NAME, which a Shapefile cuts to ten letters."""
    ignored, found = set(map(normal, table.reading.ignore)), {}
    kept = {j for field in ("link", "from", "to", "geometry") for j in table.find(field)}
    twins = {n[2:].casefold(): j for j, n in enumerate(table.header) if n[:2] in ("R_", "r_")}
    for j, name in enumerate(table.header):
        k = twins.get(name.casefold(), twins.get(name.casefold()[:8]))
        if k is not None and j not in kept and normal(table.header[k]) not in ignored:
            found[name] = {"ab": j, "ba": k}
    fields = {j for field in LINKS for j in table.find(field)}
    return found if any(sides["ab"] in fields for sides in found.values()) else {}


def _direction(table: Table, pairs: dict[str, dict[str, int]], ends: Ends) -> Ints:
    codes = [DIRECTIONS.get(cells.code(text)) for text in table.peek("direction")]
    stated, field = np.array([code is not None for code in codes]), "direction"
    if stated.any() and (not table.has("directed") or field in table.reading.columns):
        name = table.header[table.column(field)]
        table.refuse(~stated, f"{name} must be 1, -1 or 0 for both ways; or else list it in ignore")
        table.ledger.use(field, rule="0 for both ways")
        direction = np.array(codes)
    elif table.has(field := "directed"):
        direction = table.flags(field, default=True).astype(int)
    elif (flags := _one_way_flags(table)) is not None:
        field, direction = "oneway", flags
    elif _reversed_columns(table):
        table.ledger.use("direction", rule="both ways, with the columns R_ for the way back")
        return np.zeros(len(table), int)
    else:
        back = (table.cells(sides["ba"]) for sides in pairs.values() if "ba" in sides)
        if any(set(own) - cells.MISSING - {"0"} for own in back):
            table.note(
                "there are values from b to a but no direction, so each link is one-way. Name a "
                "column for direction in `columns`."
            )
        return np.ones(len(table), int)
    is_certain = pairs or field in table.reading.columns or table.place == "edge"
    return direction if is_certain else _without_mirrors(table, field, direction, ends)


def _one_way_flags(table: Table) -> Ints | None:
    """Beside links that are marked as one-way, a blank is two-way."""
    texts = [cells.code(text).casefold() for text in table.peek("oneway")]
    if not (given := set(texts) - cells.BLANK) or not given <= ONE_WAY.keys():
        return None
    table.ledger.use("oneway", table.origins[table.column("oneway")], rule="both ways unless set")
    return np.array([ONE_WAY.get(text, 0) for text in texts])


def _without_mirrors(table: Table, field: str, direction: Ints, ends: Ends) -> Ints:
    """Some files mark a road as two-way, and list each of its directions all the same."""
    listed, both, name = set(ends), direction == 0, table.name_of(field)
    mirrored = both & np.array([a != b and (b, a) in listed for a, b in ends], bool)
    if 2 * mirrored.sum() > both.sum():
        if field != "oneway":
            table.note(
                f"{mirrored.sum():,} links that {name} makes two-way have a row for their reverse, "
                f"so each row is one direction. Name the column in `columns` as {field} if each "
                "is a two-way road, or else in ignore."
            )
        return np.where(mirrored, 1, direction)
    if mirrored.any():
        table.note(
            f"{name} makes links two-way, though {mirrored.sum():,} of them also have a row for "
            "their reverse. Name the column in `columns` if that is right, or else in ignore."
        )
    return direction


def _merged(table: Table, pairs: dict[str, dict[str, int]], back: Flags) -> Table:
    """Each pair of columns becomes one, with the values for each row's own direction."""
    reading, plain = table.reading, table.header
    for stem, sides in pairs.items():
        own = [table.cells(sides[s]) if s in sides else [""] * len(table) for s in SIDES]
        values = [own[b][i] for i, b in enumerate(back.tolist())]
        if not set(values) - cells.MISSING:
            continue
        names = {normal(table.header[j]) for j in sides.values()}
        mapped = {field: stem for field, name in reading.columns.items() if normal(name) in names}
        reading.columns = {**reading.columns, **mapped}
        twins = {j: f"{n} both ways" for j, n in enumerate(plain) if normal(n) == normal(stem)}
        origin = tuple(k for j in sides.values() for k in table.origins[j])
        table = table.renamed(twins | dict.fromkeys(sides.values(), ""))
        table = table.with_column(stem, values, origin)
    # In such tables the plain time is the free-flow time.
    for stem in pairs:
        is_time = normal(stem) in ("traveltime", "time") and stem in table.header
        if is_time and not set(table.peek("free_time")) - cells.MISSING:
            reading.columns = {"free_time": stem, **reading.columns}
    return table
