"""Values for some links, journeys or zones: limits, target flows, tolls and districts."""

from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.formats import tntp
from tollset.io.formats.content import format_of
from tollset.io.formats.gis import read_polygons
from tollset.io.formats.sources import holding, is_path, read_table
from tollset.labels import Key
from tollset.network.network import Network
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.tables.labelled import under
from tollset.tables.options import Reading
from tollset.tables.table import Table
from tollset.tables.tolls import NAMING, links_in, table_tolls
from tollset.typed import require


def _table(path: Path, reading: Reading, *tests: Any) -> Table:
    if format_of(path) == "tntp":
        table = tntp.read_flows(path, reading)
    else:
        by_link = holding(reading, "from", "to"), holding(reading, "link")
        table = read_table(path, reading, "limits", *by_link, *tests)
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


NAMES = "name", "district"


def zones_by_district(given: Any, network: Network) -> dict[Hashable, Hashable]:
    """A zone lies where its first node does, and on a border in the first of the districts."""
    if is_path(given):
        given = read_polygons(Path(given), network.crs)
    if (polygons := _polygons(given)) is None:
        zones = set(network.zones.ids)
        if strays := [zone for zone, _ in given.items() if zone not in zones]:
            raise InputError(f"the districts name zone {listing(strays)}, which the network lacks")
        require("districts", given, Mapping[Any, str | int | float | None])
        return {zone: name for zone, name in given.items() if name is not None and name == name}
    found: dict[Hashable, Hashable] = {}
    nodes = [network.node_ids[n] for n in network.zones.node[network.zones.start[:-1]]]
    for name, polygon in polygons:
        inside = set(network.nodes_within(polygon))
        located = zip(network.zones.ids, nodes, strict=True)
        found = {zone: name for zone, node in located if node in inside} | found
    return found


def _polygons(given: Any) -> list[tuple[Hashable, Any]] | None:
    """Each with its name. None if the districts are given by zone."""
    if hasattr(given, "columns") and hasattr(given, "geometry"):
        rows = zip(given.index, given.to_dict("records"), strict=True)
        return [(_name(row, label), given.iloc[[k]]) for k, (label, row) in enumerate(rows)]
    require("districts", given, Mapping[Any, Any] | PathLike[str])
    if given.get("type") == "FeatureCollection":
        return [
            (_name(own.get("properties") or {}, k), own)
            for k, own in enumerate(given["features"], 1)
        ]
    shaped = [
        isinstance(own, Mapping | list | tuple | np.ndarray) or hasattr(own, "__geo_interface__")
        for _, own in given.items()
    ]
    return list(given.items()) if shaped and all(shaped) else None


def _name(properties: Mapping[Any, Any], otherwise: Hashable) -> Hashable:
    return next((own for key, own in properties.items() if str(key).casefold() in NAMES), otherwise)
