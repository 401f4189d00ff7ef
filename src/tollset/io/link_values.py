"""Files with a number for some links or journeys: limits, target flows, weights or tolls."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.assembly.nodes import require_unique
from tollset.io.formats import tntp
from tollset.io.formats.content import format_of
from tollset.io.formats.periods import of_period
from tollset.io.formats.sources import holding, read_table
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Journey
from tollset.tables import cells
from tollset.tables.options import Reading
from tollset.tables.table import Table

LABELS = "period", "class"


def read_link_table(
    path: Path, network: Network, reading: Reading, labels: Sequence[str] = ()
) -> tuple[list[Hashable], Table]:
    """The ids of the links in the rows, which name them by id, by their nodes, or by both.

    A link may have several rows if they differ in the columns of the `labels`.
    """
    if format_of(path) == "tntp":
        table = tntp.read_flows(path, reading)
    else:
        table = read_table(
            path, reading, "limits", holding(reading, "from", "to"), holding(reading, "link")
        )
    reading.log.ledgers.append(("values by link", table.ledger))
    by_ends = not table.has("link") or (table.has("from") and table.has("to"))
    ends = list(zip(table.ids("from"), table.ids("to"), strict=True)) if by_ends else []
    if not len(table):
        raise InputError(f"{path}: there are no links in this file")
    actual = list(zip(*network.ends(), strict=True))
    if not table.has("link") and ends == actual:
        # A file that lists every link in order is clear even about parallel links.
        return network.link_ids, table
    links = []
    for row, reference in enumerate(table.ids("link") if table.has("link") else ends):
        try:
            position = network.position(reference)
        except InputError as error:
            table.fail(row, str(error))
        if ends and actual[position] != ends[row]:
            table.fail(
                row, f"link {reference} runs from {actual[position][0]} to {actual[position][1]}"
            )
        links.append(network.link_ids[position])
    apart = [table.peek(label) for label in labels if table.has(label)]
    require_unique(table, list(zip(*apart, links, strict=True)) if apart else links, "link")
    return links, table


def read_toll_file(path: Path, s: Supernetwork, reading: Reading) -> dict[Any, float]:
    """By site, after the period and the class where the file names them."""
    sites: list[Any]
    if s.index.journeys and (table := _of_journeys(path, s, reading)) is not None:
        reading.log.ledgers.append(("tolls by journey", table.ledger))
        if not len(table):
            raise InputError(f"{path}: there are no journeys in this file")
        if not table.has("exit"):
            return _matrix(table, s)
        sites = list(map(Journey, table.ids("entry"), table.ids("exit")))
        for row, journey in enumerate(sites):
            _require(table, row, journey, s)
    else:
        sites, table = read_link_table(path, s.network, reading, LABELS)
    periods = {name.casefold(): name for name in s.index.periods if name}
    columns = {name: of_period(table.header, name, "toll") for name in periods.values()}
    fields: dict[Any, str] = {p: own[0] for p, own in columns.items() if own} or {None: "toll"}
    rows, found = list(zip(*map(table.text, LABELS), sites, strict=True)), {}
    for column, field in fields.items():
        tolls = table.numbers(field, signed=True).tolist()
        for row, (period, group, site) in enumerate(rows):
            if period and period.casefold() not in periods:
                table.fail(row, f"the study has no period {period}")
            if group and not s.index.layers_named(group):
                table.fail(row, f"the study has no class {group}")
            labels = [name for name in (column, periods.get(period.casefold()), group) if name]
            if (key := (*labels, site) if labels else site) in found:
                table.fail(row, f"the toll on {site} is given twice")
            found[key] = tolls[row]
    return found


def _of_journeys(path: Path, s: Supernetwork, reading: Reading) -> Table | None:
    nodes = set(map(str, s.network.node_ids))

    def is_matrix(header: list[str]) -> bool:
        return any(header[1:]) and all(
            cell.removesuffix(".0") in nodes for cell in header[1:] if cell
        )

    tests = holding(reading, "entry", "exit"), is_matrix
    table = read_table(
        path, reading, "tolls", *tests, holding(reading, "link"), holding(reading, "from", "to")
    )
    return table if any(test(table.header) for test in tests) else None


def _matrix(table: Table, s: Supernetwork) -> dict[Any, float]:
    """A row for each entry and a column for each exit. A blank or a 0 needs no such journey."""
    found, entries = {}, table.renamed({0: "entry"}).ids("entry")
    columns = [j for j, name in enumerate(table.header) if j and name]
    table.ledger.use("toll", tuple(columns), rule="a column for each exit")
    for j in columns:
        for row, toll in enumerate(table.numbers_at(j, default=0, signed=True).tolist()):
            if toll:
                _require(
                    table,
                    row,
                    journey := Journey(entries[row], cells.identifier(table.header[j])),
                    s,
                )
                if journey in found:
                    table.fail(row, f"the toll on {journey} is given twice")
                found[journey] = toll
    return found


def _require(table: Table, row: int, journey: Journey, s: Supernetwork) -> None:
    if journey not in s.index.site_position:
        table.fail(row, f"the toll road has no {journey}")
