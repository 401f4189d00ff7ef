"""TNTP files, as published by Transportation Networks for Research."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tollset.errors import InputError
from tollset.io.formats.trips import Trips, long_trips
from tollset.tables.options import ALIASES, Ledger, Reading, find_column, normal
from tollset.tables.table import Table, table_of
from tollset.tables.text import MOST, read_text, require_table_within, require_within

LINK_COLUMNS = [
    "from",
    "to",
    "capacity",
    "length",
    "free_time",
    "b",
    "power",
    "speed",
    "toll",
    "type",
]
TIME = LINK_COLUMNS.index("free_time")
# A column's name in a header that only spaces divide, with its unit in brackets.
NAME = r"(?i)(?:(?:init|term|tail|head|from|to) node|free flow time|speed limit|link type|\S+)"
UNIT = r"(?: ?\(.*?\))?"
VOLUME = r"(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
ENTRY = rf"\s*+[1-9]\d{{0,14}}+\s*+:[ \t]*+{VOLUME}(?:[ \t]*+;|(?=\s|$))"
ENTRIES = re.compile(rf"(?:{ENTRY})*+\s*", re.ASCII)


@dataclass(frozen=True)
class Document:
    """Metadata and comments are blanked out of `body`, so that its lines keep their numbers."""

    path: Path
    metadata: dict[str, tuple[int, str]]
    comments: list[tuple[int, str]]
    body: str
    reading: Reading

    def number(self, key: str) -> float | None:
        line, text = self.metadata.get(key, (0, ""))
        if not text:
            return None
        header = table_of(str(self.path), [f"<{key}>"], [(line, [text])], self.reading)
        return float(header.numbers_at(0)[0])

    def compare(self, key: str, found: float, tolerance: float = 0) -> None:
        stated = self.number(key)
        if stated is not None and abs(stated - found) > tolerance * stated:
            self.reading.log.notes.append(
                f"{self.path}, line {self.metadata[key][0]}: <{key}> says {stated:,.10g}, but the "
                f"file holds {found:,.10g}. Is it complete?"
            )


def read_document(path: Path, reading: Reading) -> Document:
    text = read_text(path, reading)
    require_within(path, "rows", text.count("\n"))
    require_within(path, "OD entries", text.count(":"))
    lines = text.split("\n")
    metadata: dict[str, tuple[int, str]] = {}
    comments = []
    for i, line in enumerate(lines):
        if "<" in line and (tag := re.match(r"\s*<([^>]*)>(.*)", line)):
            key, line = " ".join(tag[1].upper().split()), tag[2]
            if key == "END OF METADATA":
                # Whatever stands above the metadata's end is a title, not data.
                lines[:i] = [
                    "" if not re.match(r"\s*(\d+\s+\d|origin)", old, re.I) else old
                    for old in lines[:i]
                ]
                line = line if re.match(r"\s*(~|\d|origin\s+\d)", line, re.I) else f"~{line}"
            else:
                metadata[key] = (i + 1, line.partition("~")[0].strip(" \t;"))
                line = "~" + line.partition("~")[2]
            lines[i] = line
        if "~" in line or "#" in line:
            lines[i], comment = re.split("[~#]", line, maxsplit=1)
            comments.append((i + 1, comment))
    document = Document(path, metadata, comments, "\n".join(lines), reading)
    for what in "nodes", "links", "zones":
        if (stated := document.number(f"NUMBER OF {what.upper()}") or 0) > MOST[what]:
            require_within(f"{path}, line {metadata[f'NUMBER OF {what.upper()}'][0]}", what, stated)
    return document


def _names(line: str) -> list[str]:
    line = line.strip(" \t;~")
    parts = re.split(r"\t|;", line) if re.search(r"\t|;", line) else re.findall(NAME + UNIT, line)
    return [part.strip() for part in parts if part.strip()]


def _is_data(row: list[str]) -> bool:
    numeric = [bool(re.match(r"[-+]?\.?\d", cell)) for cell in row]
    return 2 * sum(numeric) > len(row) or numeric[:2] == [True, True] or numeric == [True]


def rows_table(document: Document, standard: list[str], needed: int) -> Table:
    """Columns go by the nearest header above the data, or else by the standard order."""
    path, reading, body = document.path, document.reading, document.body
    role = "links" if standard is LINK_COLUMNS else "nodes" if "node" in standard else "rows"
    require_table_within(path, role, body.count("\n"), max(map(body.count, " \t;")))
    rows = [
        (line, text.replace(";", " ").replace(":", " ").split())
        for line, text in enumerate(document.body.split("\n"), 1)
    ]
    rows = [(line, row) for line, row in rows if row]
    # A title or a header may stand above the data without a comment mark.
    start = next((i for i, (_, row) in enumerate(rows) if _is_data(row)), len(rows))
    first = rows[start][0] if start < len(rows) else 0
    texts = document.body.split("\n", first)
    above = [(line, texts[line - 1]) for line, _ in rows[:start] if first] + document.comments
    headers = (_names(text) for line, text in sorted(above, reverse=True) if line < first)
    header = next(
        (h for h in headers if all(find_column(h, f, reading) for f in standard[:2])), standard
    )
    rows = rows[start:]
    widths = [len(row) for _, row in rows]
    width = max(set(widths), key=widths.count, default=needed)
    lines = document.body.split("\n")
    for line, row in rows:
        if len(row) == width - 1 and standard is LINK_COLUMNS:
            # Between tabs an empty cell can be told from a lost one. Only a time may be empty.
            cells = [cell.strip() for cell in lines[line - 1].strip(" \t;").split("\t")]
            if len(cells) == width > TIME and not cells[TIME]:
                row[:] = cells
        if len(row) != width or width < needed:
            raise InputError(
                f"{path}, line {line}: expected {max(width, needed)} values, found {len(row)}"
            )
    header = (header + [f"column {j + 1}" for j in range(len(header), width)])[:width]
    table = table_of(str(path), header, rows, reading)
    for field in {"from", "to", "node"} & set(standard):
        numbered = np.array([isinstance(node, int) for node in table.ids(field)], bool)
        table.refuse(~numbered, "TNTP nodes are whole numbers")
    return table


def read_links(path: Path, reading: Reading) -> tuple[Table, int | None]:
    """The links, and the first node that routes may cross. The header fills in the factors."""
    document = read_document(path, reading)
    table = rows_table(document, LINK_COLUMNS, needed=5)
    document.compare("NUMBER OF LINKS", len(table))
    for option in "toll_factor", "distance_factor":
        key = option.replace("_", " ").upper()
        if getattr(reading, option) is None and (factor := document.number(key)) is not None:
            setattr(reading, option, factor)
            table.ledger.use(option, rule=f"{factor:g}, from <{key}>")
    first_through = document.number("FIRST THRU NODE")
    # Links are known by their row, whatever other ids the file has.
    is_id = [bool(find_column([name], "link", reading)) for name in table.header]
    names = {j: f"{name} in file" for j, name in enumerate(table.header) if is_id[j]}
    known = set(map(normal, [*" ".join(ALIASES.values()).split(), *reading.columns.values()]))
    if not table.has("free_time") and normal(table.header[TIME]) not in known and not names:
        names[TIME] = "free_time"
        table.ledger.use("free_time", rule="by its place")
    return table.renamed(names), None if first_through is None else int(first_through)


def read_nodes(path: Path, reading: Reading) -> Table:
    return rows_table(read_document(path, reading), ["node", "x", "y"], needed=3)


def read_flows(path: Path, reading: Reading) -> Table:
    return rows_table(read_document(path, reading), ["from", "to", "volume", "cost"], needed=3)


def read_trips(path: Path, reading: Reading) -> Trips:
    document = read_document(path, reading)
    trips = _regular_trips(document) or long_trips(_trips_table(document))
    reading.log.ledgers.append(("demand", ledger := Ledger(str(path), [])))
    ledger.use("volume", rule="from the entries under each Origin")
    document.compare("TOTAL OD FLOW", float(trips.volume.sum()), tolerance=1e-5)
    return trips


def _regular_trips(document: Document) -> Trips | None:
    """A quick path for the millions of entries in a faultless file."""
    before, *parts = re.split(r"(?i)origin[ \t]+([1-9]\d{0,14})(?=\s|$)", document.body)
    if before.strip() or not parts or not all(map(ENTRIES.fullmatch, parts[1::2])):
        return None
    blocks = [np.array(p.replace(":", " ").replace(";", " ").split(), float) for p in parts[1::2]]
    origin = np.repeat(np.array(parts[::2], np.int64), [len(block) // 2 for block in blocks])
    destination, volume = np.concatenate(blocks).reshape(-1, 2).T
    if not (volume < 1e100).all():
        return None
    ids, code = np.unique(np.append(origin, destination.astype(np.int64)), return_inverse=True)
    zones: list[Hashable] = ids.tolist()
    ends = code[: len(origin)], code[len(origin) :]
    return Trips(zones, *ends, volume, lambda i: _trips_table(document).where(i))


def _trips_table(document: Document) -> Table:
    path, origin, rows = document.path, None, []
    for line, text in enumerate(document.body.split("\n"), 1):
        if heading := re.match(r"(?i)\s*origin\s*:?\s*([^\s;:]+)[\s;:]*(.*)", text):
            origin, text = heading[1], heading[2]
        entry = r"([^\s:;]+)\s*:\s*([^\s:;]+)"
        if rest := re.sub(entry, "", text).strip(" \t;"):
            raise InputError(
                f"{path}, line {line}: expected 'destination : volume;', found '{rest[:40]}'"
            )
        for destination, volume in re.findall(entry, text):
            if origin is None:
                raise InputError(f"{path}, line {line}: trips stand before the first 'Origin'")
            rows.append((line, [origin, destination, volume]))
    if origin is None:
        raise InputError(f"{path}: no 'Origin' line; this is not a TNTP trips file")
    return table_of(str(path), ["origin", "destination", "volume"], rows, document.reading)
