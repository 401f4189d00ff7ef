"""Files with a number for some links or journeys: limits, target flows, weights or tolls."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from tollset.io.formats import tntp
from tollset.io.formats.content import format_of
from tollset.io.formats.sources import holding, read_table
from tollset.labels import Key
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.tables.labelled import under
from tollset.tables.options import Reading
from tollset.tables.table import Table
from tollset.tables.tolls import NAMING, links_in, table_tolls


def _table(path: Path, reading: Reading, *tests: Any) -> Table:
    if format_of(path) == "tntp":
        table = tntp.read_flows(path, reading)
    else:
        table = read_table(
            path,
            reading,
            "limits",
            holding(reading, "from", "to"),
            holding(reading, "link"),
            *tests,
        )
    reading.log.ledgers.append(("values by link", table.ledger))
    return table


def read_link_table(
    path: Path, network: Network, reading: Reading, field: str, wanted: Key
) -> tuple[list[Hashable], Table]:
    """The links that have a row under these labels, and the table as it is under them."""
    table = _table(path, reading)
    table.reading.log.by_period.discard(field)
    own = under(table, field, wanted)
    links, first = (
        links_in(own, network) if len(own) or not len(table) else [],
        dict[Hashable, int](),
    )
    for row, link in enumerate(links):
        if own.rows[first.setdefault(link, row)] != own.rows[row]:
            own.refuse_repeat(row, links, f"link {link}")
    return list(first), own.select(np.array(list(first.values()), int))


def read_toll_file(path: Path, s: Supernetwork, reading: Reading) -> dict[Any, float]:
    nodes = set(map(str, s.network.node_ids))

    def is_matrix(header: list[str]) -> bool:
        exits = {cell.removesuffix(".0") for cell in header[1:] if cell}
        return bool(s.index.journeys and exits) and exits <= nodes and header[0] not in nodes

    reading.log.labels = s.labels
    return table_tolls(
        _table(path, reading, *(holding(reading, *own) for own in NAMING), is_matrix), s
    )
