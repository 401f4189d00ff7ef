"""Tolls by site from a table: a list, a price matrix, or a result's own."""

import re
from collections.abc import Hashable
from dataclasses import replace
from math import isnan
from typing import Any

import numpy as np

from tollset.errors import InputError
from tollset.labels import Key
from tollset.network.arrays import Floats
from tollset.network.network import Network
from tollset.network.supernetwork.index import SAME
from tollset.network.supernetwork.layers import journey_lengths
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.turns import Journey, Turn
from tollset.network.units import Units, in_money, per_passage, stated_unit
from tollset.tables import cells
from tollset.tables.labelled import Block, blocks
from tollset.tables.options import Reading
from tollset.tables.table import Table, frame_table

# The columns by which a row may name its site.
NAMING = ("entry", "exit"), ("from_link", "to_link"), ("link",), ("from", "to"), ("area",)
# A result's further columns would take long to turn into text.
OTHER_FIGURES = re.compile("cost|revenue|goal_flow|queue_delay|capacity")
DASH = re.compile("[-–—]+")


def frame_tolls(frame: Any, s: Supernetwork) -> dict[Any, float]:
    """Without columns that name the sites, its index does."""
    reading = Reading()
    reading.log.labels, reading.log.takes_options = s.labels, False
    kept = [not OTHER_FIGURES.match(str(name)) for name in frame]
    table = frame_table(frame.loc[:, kept], reading, "the table of tolls")
    if "link" in frame and frame["link"].dtype.kind == "O":
        return table_tolls(table, s, frame["link"].tolist())
    by_index = frame.index.name == "link" or not _names_sites(table)
    return table_tolls(table, s, list(table.lines) if by_index else None)


def _names_sites(table: Table) -> bool:
    return any(all(map(table.has, fields)) for fields in NAMING)


def table_tolls(table: Table, s: Supernetwork, sites: list[Any] | None = None) -> dict[Any, float]:
    """By site, after the period and the class where the table names them."""
    table = _without_signs(table, (s.travellers.units or Units()).money)
    if sites is None and s.index.journeys and not len(table):
        raise InputError(f"{table.source}: there are no journeys or links in this file")
    if sites is None and s.index.journeys and not _names_sites(table):
        return _price_matrix(table, s)
    sites, found = _sites(table, s) if sites is None else sites, dict[Any, float]()
    every = blocks(table, "toll", ("period", "class"))
    blank = np.nan if len({block.column for _, block in every}) > 1 else None
    for key, block in _posted(every, s):
        if unknown := s.labels.unknown(key):
            table.fail(block.rows[0], f"the study has no {unknown}")
        own, rows = [sites[row] for row in block.rows], table.part(block.rows)
        tolls = _converted(_prices(rows, block.column, blank), block.unit, own, s, table)
        for row, toll in enumerate((tolls / _multiple(key, block, s)).tolist()):
            labelled = (*filter(None, key), own[row]) if any(key) else own[row]
            if not isnan(toll) and found.setdefault(labelled, toll) != toll:
                rows.refuse_repeat(row, own, f"the toll on {own[row]}")
    return found


def _without_signs(table: Table, money: str | None) -> Table:
    """Prices as numbers, without their currency signs."""
    plain = dict.fromkeys(cells.MISSING, "")
    for cell in {cell for row in table.rows for cell in row}:
        if price := cells.PRICE.fullmatch(cell):
            if in_money(price[2] or price[4], money) != 1:
                raise InputError(f"{table.source}: {cell} is in another currency than the study's")
            plain[cell] = price[1] + price[3]
    return replace(table, rows=[[plain.get(cell, cell) for cell in row] for row in table.rows])


def _prices(table: Table, column: int, blank: float | None) -> Floats:
    """A dash is no toll."""
    given = ["0" if DASH.fullmatch(cell) else cell for cell in table.cells(column)]
    return table.with_cells(column, given).numbers_at(column, blank, signed=True)


def _multiple(key: Key, block: Block, s: Supernetwork) -> float:
    """A column for a class has what that class pays, as in a result. An exempt one has 0."""
    layers = s.index.layers_named(key.user_class or "") if block.is_wide else []
    return max((s.index.layers[k].pays for k in layers), default=1)


def _posted(every: list[tuple[Key, Block]], s: Supernetwork) -> list[tuple[Key, Block]]:
    """Without the columns that only follow from the posted tolls, such as a result's means."""
    table, posted = every[0][1].table, []
    for key, block in every:
        if _multiple(key, block, s):
            posted.append((key, block))
        elif _prices(table, block.column, 0).any():
            raise InputError(f"{table.source}: the class {key.user_class} is exempt from tolls")
    if any(key.period and table.has(f"flow_{key.period}") for key, _ in posted):
        return [(key, block) for key, block in posted if key.period]
    plain = [own for own in posted if not own[1].is_wide]
    if table.has("flow") and not s.index.toll_groups and len(plain) == 1:
        usual = _prices(table, plain[0][1].column, 0)
        paid = (_prices(table, block.column, 0) / _multiple(key, block, s) for key, block in posted)
        if all(np.allclose(own, usual, SAME, 0) for own in paid if own.any()):
            return plain
    return posted


def _converted(tolls: Floats, unit: str, sites: list[Any], s: Supernetwork, table: Table) -> Floats:
    units, network = s.travellers.units or Units(), s.network
    length: dict[Any, float] = {}
    if "/" in unit:
        length = dict(zip(network.link_ids, network.length.tolist(), strict=True))
        length |= zip(s.index.journeys, journey_lengths(s).tolist(), strict=True)
    own = np.array([length.get(site, 0) for site in sites])
    length_unit = network.details.length_unit or units.length
    return per_passage(tolls, unit, own, length_unit, units.money, table.source)


def _sites(table: Table, s: Supernetwork) -> list[Any]:
    if table.has("entry") and table.has("exit"):
        journeys = list(map(Journey, table.ids("entry"), table.ids("exit")))
        for row, journey in enumerate(journeys):
            if journey not in s.index.site_position:
                table.fail(row, f"the toll road has no {journey}")
        return journeys
    if table.has("from_link") and table.has("to_link"):
        return list(map(Turn, table.ids("from_link"), table.ids("to_link")))
    if table.has("area") and not table.has("link") and not table.has("from"):
        return table.text("area")
    return links_in(table, s.network)


def links_in(table: Table, network: Network) -> list[Hashable]:
    """The ids of the links in the rows, which name them by id, by their nodes, or by both."""
    by_ends = not table.has("link") or (table.has("from") and table.has("to"))
    ends = list(zip(table.ids("from"), table.ids("to"), strict=True)) if by_ends else []
    if not len(table):
        raise InputError(f"{table.source}: there are no links in this file")
    actual = list(zip(*network.ends(), strict=True))
    if not table.has("link") and ends == actual:
        # A file that lists every link in order is clear even about parallel links.
        return network.link_ids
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
    return links


def _price_matrix(table: Table, s: Supernetwork) -> dict[Any, float]:
    """A row for each entry and a column for each exit. One half alone holds in both directions."""
    entries, exits = table.edges("entry", "toll")
    prices, dashes, known = dict[Journey, float](), set[Journey](), s.index.site_position
    for j, leaves in exits.items():
        for entry, cell, toll in zip(
            entries, table.cells(j), _prices(table, j, np.nan), strict=True
        ):
            if DASH.fullmatch(cell):
                dashes.add(Journey(entry, leaves))
            elif not isnan(toll) and (toll or entry != leaves):
                prices[Journey(entry, leaves)] = toll
    orders = [*entries, *exits.values()], [*exits.values(), *entries]
    is_half = any(len({o.index(j.entry) < o.index(j.exit) for j in prices}) == 1 for o in orders)
    for journey, toll in list(prices.items()):
        back = Journey(journey.exit, journey.entry)
        row = entries.index(journey.entry)
        if is_half and back in known:
            if back in dashes:
                table.fail(
                    row,
                    f"the toll road has the {back}: for its dash write 0, or nothing for the "
                    "price of the way back",
                )
            prices[back] = toll
        elif toll and journey not in known:
            table.fail(row, f"the toll road has no {journey}")
    charged = [journey for journey, toll in prices.items() if toll and journey in known]
    unit = stated_unit(table.header[0])[1]
    tolls = _converted(np.array([prices[own] for own in charged]), unit, charged, s, table)
    return dict(zip(charged, tolls.tolist(), strict=True))
