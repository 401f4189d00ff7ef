"""A file with a number for some links: limits, target flows, weights or existing tolls."""

from collections.abc import Hashable, Sequence
from pathlib import Path

from tollset.errors import InputError
from tollset.io.assembly.nodes import require_unique
from tollset.io.formats import tntp
from tollset.io.formats.content import format_of
from tollset.io.formats.sources import holding, read_table
from tollset.io.tables.options import Reading
from tollset.io.tables.table import Table
from tollset.network.network import Network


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
