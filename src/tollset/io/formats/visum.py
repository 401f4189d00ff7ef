"""Visum's lists, in attribute files and network files. Each starts with a line such as $LINK:."""

import csv
import re
from dataclasses import replace
from pathlib import Path

from tollset.errors import InputError, listing
from tollset.network.roads import EVERYONE
from tollset.tables.options import Reading, normal, unit_in
from tollset.tables.table import Table, table_of
from tollset.tables.text import line_of, read_text, require_table_within

ROLES = {
    **dict.fromkeys(("LINK", "STRECKE"), "links"),
    **dict.fromkeys(("NODE", "KNOTEN"), "nodes"),
    **dict.fromkeys(("TURN", "ABBIEGER"), "turns"),
    **dict.fromkeys(("CONNECTOR", "ANBINDUNG"), "connectors"),
    **dict.fromkeys(("ODPAIR", "BEZIEHUNG"), "demand"),
}
# The German edition's headings.
ENGLISH = {
    "NR": "NO",
    "VONKNOTNR": "FROMNODENO",
    "UEBERKNOTNR": "VIANODENO",
    "NACHKNOTNR": "TONODENO",
    "KNOTNR": "NODENO",
    "BEZNR": "ZONENO",
    "VONBEZNR": "FROMZONENO",
    "NACHBEZNR": "TOZONENO",
    "RICHTUNG": "DIRECTION",
    "VSYSSET": "TSYSSET",
    "LAENGE": "LENGTH",
    "ANZFAHRSTREIFEN": "NUMLANES",
    "KAPIV": "CAPPRT",
    "V0IV": "V0PRT",
    "T0IV": "T0PRT",
    "XKOORD": "XCOORD",
    "YKOORD": "YCOORD",
}
HEADING = re.compile(r"^\$(\w+)(?::(.*))?.*$", re.M)


def table_roles(path: Path) -> dict[str, str | None]:
    names = [found[1].upper() for found in HEADING.finditer(read_text(path, Reading())) if found[2]]
    return {name: ROLES.get(name) for name in names if name != "VERSION"}


def read_list(path: Path, reading: Reading, role: str) -> Table:
    text = read_text(path, reading)
    starts = list(HEADING.finditer(text))
    found = [k for k, own in enumerate(starts) if own[2] and ROLES.get(own[1].upper()) == role]
    if len(found) != 1:
        hint = listing(f"${name}:" for name, own in ROLES.items() if own == role)
        raise InputError(f"{path}: expected one Visum list of {role}" + f" ({hint})" * bool(hint))
    heading, end = starts[found[0]], min((m.start() for m in starts[found[0] + 1 :]), default=None)
    body, first = text[heading.start(2) : end], line_of(text, heading.start())
    separator = max(";\t,|", key=heading[2].count)
    require_table_within(path, role, body.count("\n"), body.count(separator))
    lines = [(n, line) for n, line in enumerate(body.split("\n"), first) if line[:1] != "*"]
    try:
        (_, header), *rows = (
            (n, [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])])
            for n, line in lines
        )
    except csv.Error as error:
        raise InputError(f"{path}, line {first}: this list cannot be read: {error}") from error
    for n, row in rows:
        if any(row) and len(row) < len(header) - (not header[-1]):
            raise InputError(f"{path}, line {n}: {len(row)} values for {len(header)} columns")
    source = f"{path}, list {heading[1].upper()}" if len(table_roles(path)) > 1 else str(path)
    table = table_of(source, header, rows, reading)
    names = {j: ENGLISH.get(name.upper(), name) for j, name in enumerate(header)}
    values = [j for j, name in names.items() if normal(name) in ("matvalue", "matwert")]
    names |= dict.fromkeys(values * (len(values) == 1), "volume")
    return with_known_names(table.renamed(names), "node" if role == "nodes" else "link")


def with_known_names(table: Table, key: str) -> Table:
    """NO is the id, and a time without a unit is in seconds."""
    names = {j: key for j, name in enumerate(table.header) if name.upper() == "NO"}
    for j, name in enumerate(table.header):
        if re.fullmatch(r"(?i)(R_)?T0_?PRT", name) and not any(
            c[-1:].isalpha() for c in table.cells(j)
        ):
            names[j] = f"{name} (s)"
    return table.renamed(
        {j: name for j, name in names.items() if name != key or not table.has(key)}
    )


def is_exported_layer(table: Table) -> bool:
    """A layer of links, with a row for both directions of each."""
    return normal(table.name_of("from")) == "fromnodeno" and any(
        n[:2] == "R_" for n in table.header
    )


def with_connectors(links: Table, nodes: Table | None, connectors: Table) -> tuple[Table, Table]:
    """Zones are numbered apart from nodes. Each becomes a centroid, with links of constant cost."""
    zones, ends = (list(map(str, connectors.ids(name))) for name in ("zone_no", "node_no"))
    ways = [text.upper() for text in connectors.text("direction")]
    times = [j for j, name in enumerate(connectors.header) if re.match(r"(?i)T0_?[TV]SYS", name)]
    if not set(ways) <= {"O", "Q", "D", "Z"} or not times:
        raise InputError(f"{connectors.source}: connectors need DIRECTION, O or D, and T0_TSYS")
    asked = "|".join(map(re.escape, links.reading.uses or ("C", "CAR", "PKW")))
    own = [j for j in times if re.search(rf"(?i)\(({asked})\)", connectors.header[j])] or times
    connectors.ledger.use("free_time", connectors.origins[own[0]])
    seconds = [text + "s" * text[-1:].isdigit() for text in connectors.cells(own[0])]
    if not links.has("free_time"):
        links = links.with_column("free_time", [""] * len(links))
    elif unit_in(links.name_of("free_time")) == "s":
        j = links.find("free_time")[0]
        links = links.with_cells(j, [text and f"{text}s" for text in links.cells(j)])
    leaves, centroids = [way in "OQ" for way in ways], [f"zone {zone}" for zone in zones]
    pairs = [(z, n) if out else (n, z) for z, n, out in zip(centroids, ends, leaves, strict=True)]
    added = {
        "link": [f"{start} to {end}" for start, end in pairs],
        "from": [start for start, _ in pairs],
        "to": [end for _, end in pairs],
        "free_time": seconds,
        "capacity": ["inf"] * len(pairs),
        "lanes": ["1"] * len(pairs),
        "length": connectors.text("length"),
        "uses": connectors.text("uses") if connectors.has("uses") else [EVERYONE] * len(pairs),
    }
    if nodes is None:
        named = dict.fromkeys([*links.peek("from"), *links.peek("to"), *ends])
        nodes = table_of(links.source, ["node"], [(0, [n]) for n in named], links.reading)
    blank, zone_of = [""] * len(nodes), dict(zip(centroids, zones, strict=True))
    nodes = nodes.with_column("zone", blank).with_column("centroid", blank)
    own_nodes = {"node": [*zone_of], "zone": [*zone_of.values()], "centroid": ["1"] * len(zone_of)}
    where = [f"{line} of the connectors" for line in connectors.lines]
    return _extended(links, added, where), _extended(nodes, own_nodes, where[: len(zone_of)])


def _extended(table: Table, fields: dict[str, list[str]], lines: list[str]) -> Table:
    rows = [[""] * len(table.header) for _ in lines]
    for field, texts in fields.items():
        for j in table.find(field):
            for row, text in zip(rows, texts, strict=True):
                row[j] = text
    return replace(table, rows=table.rows + rows, lines=[*table.lines, *lines])
