"""What a reading leaves over: rows that repeat, the user's own columns, and notes on the rest."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from tollset.errors import listing
from tollset.io.formats.trips import Trips
from tollset.network.arrays import Flags
from tollset.network.network import TRIP_FIELDS
from tollset.network.roads import ReadingAccount
from tollset.tables import cells
from tollset.tables.labelled import PERIOD_NAME, PERIOD_VALUE, USUAL_PERIODS, labelled_fields
from tollset.tables.options import ALIASES, ReadingLog, normal
from tollset.tables.table import Table

# Fewer repeated keys than this show no pattern.
LEAST_KEYS = 3


def period_columns(
    table: Table, keys: Sequence[Hashable], among: Iterable[int] | None = None
) -> list[int]:
    """The columns in which the rows of one key differ, and that look like periods.

    A column does by its heading, by its values, or since most keys take each of its few values.
    """
    count, found = Counter(keys), []
    repeated = sum(n > 1 for n in count.values())
    if not repeated:
        return []
    for j in range(len(table.header)) if among is None else among:
        values = set(texts := table.cells(j))
        told_apart = len(set(zip(keys, texts, strict=True)))
        named = PERIOD_NAME.fullmatch(normal(table.header[j]))
        regular = told_apart == len(keys) and len(values) <= max(count.values())
        regular = regular and repeated >= LEAST_KEYS and 2 * repeated > len(count)
        if told_apart > len(count) and (
            named or regular or all(map(PERIOD_VALUE.fullmatch, values))
        ):
            found.append(j)
    return found


# These fields describe a link, and stay among the user's columns under their own headings.
DESCRIPTIVE = "name", "type", "lanes", "speed", "toll", "uses"
# For an unused column with such a name: what it may be about, and how to have it read.
LINK_TOPICS = {
    r"(is)?(one|two)way.*|bidirection.*|reversible|dir|direction|directed": (
        "the direction of links",
        "name it in `columns` as directed (true for one-way) or direction (1, -1, or 0 for both)",
    ),
    r".*lanes?\d*": ("lanes", "name it in `columns` as lanes"),
    r"(allow|tsys|access|closed|restrict(?!edturn)|vehicletype|modes?$).*": (
        "who may use a link",
        "name it in `columns` as uses",
    ),
    r".*(?<!re)turn.*": ("turns", "give them in turns"),
    r"vdf(type|id|no|func.*)?|.*delay.*|(bpr|conic).*": (
        "the delay function",
        "set delay, or name its parameters in `columns`",
    ),
    r".*(plf|phf|peak|period|timeday|timeofday).*|hours|(vdf)?cap(acity)?\d": (
        "the period",
        "set hours, or name the right capacity in `columns`",
    ),
    r".*units?": ("units", "set length_unit, speed_unit or time_unit"),
    r"(background|fixed|base)(flow|volume|load).*|.*preload.*": (
        "traffic that is already there",
        "name it in `columns` as preload",
    ),
}
NODE_TOPICS = {
    r".*(centroid|zone).*|taz.*": ("zones", "name it in `columns` as zone or centroid"),
    r".*(?<!re)turn.*": ("turns", "give them in turns"),
}
TRIP_TOPICS = {
    r"(?!.*(?:id|name|geometry|coord|index|unnamed\d*)$|x$|y$|column1$).*|(agent|class|mode).*": (
        "further trips, or kinds of trips that are now added up",
        "split the file, or name the right volume in `columns`",
    )
}
# A second column for one of these fields matters if its values differ.
RIVALLED = "capacity", "free_time", "b", "power", "toll"
CLASS_TOLL = re.compile(r"(vdf)?toll.+|.+toll")
NOTHING = cells.BLANK | {"0", "0.0", "0,0", "false", "no"}
COMPASS = {a + b + c for a in ("", "n", "s") for b in ("", "e", "w") for c in ("", "b")}


def left_over(table: Table, kept: tuple[str, ...] = ()) -> Iterator[int]:
    """The columns that no field has taken, or only one of the `kept` fields."""
    used = table.ledger.used(besides=kept)
    for j, origin in enumerate(table.origins):
        named = table.header[j] or (len(origin) == 1 and not _is_merged(table, j))
        if origin and named and table.ledger.header[origin[0]] and not used.intersection(origin):
            yield j


def _is_merged(table: Table, column: int) -> bool:
    return any(table.origins[column][0] in later for later in table.origins[column + 1 :])


def own_names(table: Table, reserved: set[str], kept: tuple[str, ...] = ()) -> dict[int, str]:
    """The user's own columns, under names that clash neither with ours nor with each other."""
    names: dict[int, str] = {}
    for j in left_over(table, kept):
        name = table.header[j] or table.ledger.header[table.origins[j][0]]
        while name in reserved or name in names.values():
            name += "_in_file"
        if j not in table.find("geometry"):
            names[j] = name
    return names


def _stating(table: Table) -> Iterator[int]:
    """The unused columns that say something, and that the user has not dismissed."""
    ignored = set(map(normal, table.reading.ignore))
    for j in left_over(table):
        name, texts = normal(table.header[j]), {text.casefold() for text in table.cells(j)}
        neutral = NOTHING
        if re.search("plf|phf|lane", name):
            neutral = NOTHING | {"1", "1.0", "1,0"}
        elif re.search("way|dir", name):
            neutral = cells.BLANK | COMPASS | {"1", "true"} if "two" not in name else NOTHING
            # Blanks among ones, or nothing but blanks under oneway, may stand for the opposite.
            if "" in texts and (texts & {"1", "true"} or "oneway" in name):
                neutral, texts = set(), {"?"}
        spellings = {name, *(normal(table.ledger.header[k]) for k in table.origins[j])}
        if texts - neutral and not spellings & ignored:
            yield j


def class_tolls(table: Table, names: dict[int, str]) -> list[str]:
    """Columns such as toll_truck. A study notes those that none of its classes pays."""
    return [names[j] for j in _stating(table) if CLASS_TOLL.fullmatch(normal(table.header[j]))]


def note_links(table: Table, back: Flags) -> None:
    topics, uses = dict(LINK_TOPICS), table.ledger.uses
    if "length and speed" in uses["free_time"].rule:
        topics[r".*time.*|f*tt.*"] = "the free-flow time", "name it in `columns` as free_time"
    settled = list(table.find("lanes"))
    if table.reading.delay:
        settled += table.find("delay")
    if "directed" in uses:
        settled += [j for j, name in enumerate(table.header) if normal(name) == "oneway"]
    stating = list(_stating(table))
    by_period = [j for j in labelled_fields(table, "links", USUAL_PERIODS) if j in stating]
    if by_period and not table.reading.period:
        table.note(
            f"the column {listing(table.header[j] for j in by_period)} is not used, but may be "
            "about the period: set period and hours, use read_periods, or list it in ignore."
        )
    settled += by_period
    ends = list(zip(table.peek("from"), table.peek("to"), back.tolist(), strict=True))
    settled += _note_periods(table, ends, "they are laid side by side as parallel roads")
    note_topics(table, topics, settled)
    if not table.has("directed") and "0" in map(cells.code, table.peek("dir_flag")):
        table.note("dir_flag 0 makes no link two-way; name it in `columns` as direction for that.")
    for field in (f for f in RIVALLED if f in uses and f not in table.reading.columns):
        aliases, taken = set(map(normal, ALIASES[field].split())), table.find(field)[:1]
        for j in (j for j in stating if taken and normal(table.header[j]) in aliases):
            if table.values_at(j) != table.values_at(taken[0]):
                table.note(
                    f"{table.header[taken[0]]} gives {field}, and {table.header[j]} has other "
                    "values. Name the right one in `columns`."
                )


def note_trips(table: Table) -> None:
    pairs = list(zip(table.peek("origin"), table.peek("destination"), strict=True))
    note_topics(table, TRIP_TOPICS, _note_periods(table, pairs, "their trips are added up"))


def _note_periods(table: Table, keys: Sequence[Hashable], fate: str) -> list[int]:
    found = period_columns(table, keys, _stating(table))
    if found:
        table.note(
            f"rows with the same ends differ in {listing(table.header[j] for j in found)}, and "
            f"{fate}. If those are periods, set period or use read_periods. Or else list it in "
            "ignore."
        )
    return found


def _is_key(table: Table, column: int) -> bool:
    """An id of the row's own, such as a database gives it."""
    is_id = re.fullmatch(r"(?i)(?!.*(zone|taz|vdf)).*[_ ]id", table.header[column])
    return bool(is_id) and len(set(table.cells(column))) == len(table)


def note_topics(
    table: Table, topics: dict[str, tuple[str, str]], settled: list[int] | None = None
) -> None:
    columns = [j for j in _stating(table) if j not in (settled or ()) and not _is_key(table, j)]
    for pattern, (subject, advice) in topics.items():
        names = {j: table.header[j] or table.ledger.header[table.origins[j][0]] for j in columns}
        found = [j for j in columns if re.fullmatch(pattern, normal(names[j]))]
        columns = [j for j in columns if j not in found]
        if found:
            table.note(
                f"the column {listing(names[j] for j in found)} is not used, but may be about "
                f"{subject}: {advice}, or list it in ignore."
            )


def trip_columns(trips: Trips, zones: list[Hashable]) -> dict[str, list[Any]]:
    """The user's own columns by pair. Where a pair's rows disagree, its cell is blank."""
    if trips.table is None:
        return {}
    note_trips(trips.table)
    if not (names := own_names(trips.table, TRIP_FIELDS)):
        return {}
    place = {zone: z for z, zone in enumerate(zones)}
    index = [place.get(zone, -1) for zone in trips.zones]
    ends = zip(trips.origin.tolist(), trips.destination.tolist(), strict=True)
    by_pair: dict[tuple[int, int], list[Any]] = {}
    for (o, d), *row in zip(ends, *map(trips.table.values_at, names), strict=True):
        known = by_pair.setdefault((index[o], index[d]), row)
        known[:] = [a if a == b else None for a, b in zip(known, row, strict=True)]
    rows = [(*pair, *row) for pair, row in by_pair.items()]
    header = ["origin", "destination", *names.values()]
    return {name: [row[j] for row in rows] for j, name in enumerate(header)}


def account_of(log: ReadingLog, earlier: ReadingAccount | None = None) -> ReadingAccount:
    """The account of a reading, after that of an earlier one."""
    earlier = earlier or ReadingAccount()
    entries = [entry for role, ledger in log.ledgers for entry in ledger.entries(role)]
    read = {ledger.source for _, ledger in log.ledgers}
    files = [f for f in (*earlier.unused_files, *log.unused_files) if f not in read]
    return ReadingAccount(tuple(dict.fromkeys([*earlier.entries, *entries])), tuple(files))
