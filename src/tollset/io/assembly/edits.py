"""A network from an edited copy of its table of links, which is read like that of a file."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tollset.errors import InputError, listing, suggestion
from tollset.io.assembly import closures
from tollset.io.assembly.link_costs import read_capacity, read_delay, toll_and_distance
from tollset.network.arrays import Floats, place_among
from tollset.network.delays import PARAMETERS
from tollset.network.demand import Zones
from tollset.network.network import LINK_FIELDS, Network, connected
from tollset.network.roads import Shapes
from tollset.network.units import stated_unit
from tollset.tables.cells import MISSING
from tollset.tables.labelled import usual_name
from tollset.tables.options import Reading
from tollset.tables.table import Table, frame_table

# The fields that follow a change of the lanes, the speed, the toll or one another.
FOLLOWING = "length", "capacity", "free_time", "fixed_cost"


def edited(network: Network, frame: Any) -> Network:
    """See `Network.with_links`."""
    old, details = network.links, network.details
    frame = _labelled(frame, old)
    frame["delay"] = frame["delay"].fillna(old["delay"].mode()[0])
    roles = {role: name for role, name in details.roles.items() if name in frame}
    known = {row: a for a, row in enumerate(zip(network.link_ids, *network.ends(), strict=True))}
    rows = list(zip(frame.index, *(map(_whole, frame[end]) for end in ("from", "to")), strict=True))
    position = np.array([known.get(row, -1) for row in rows], int)
    before = old.reset_index(drop=True).reindex(position).set_axis(frame.index)
    reading = Reading(toll_factor=details.toll_factor, distance_factor=details.distance_factor)
    reading.capacity_per_lane, reading.length_unit = False, details.length_unit
    before = before[[*FOLLOWING, *roles.values()]]
    table, usual = (_as_table(own, roles, reading) for own in (frame, before))
    for field in "from", "to", "free_time", "capacity":
        table.refuse(np.array(table.peek(field)) == "", f"{field} is missing")
    for field in "lanes", "speed", "length", "capacity", "free_time":
        # A new link has nothing to follow, and nothing can follow from a blank.
        cells = zip(usual.peek(field), table.peek(field), position, strict=True)
        earlier = [now if a < 0 or now == was else was or "0" for was, now, a in cells]
        table = table.with_column(usual_name(field), earlier)
    kept = np.flatnonzero(~closures.closed(table, closures.is_zero(usual, "lanes"), True))
    if not len(kept):
        raise InputError("the table has no open links")
    table, usual, position = table.select(kept), usual.select(kept), position[kept]
    families = table.peek("delay")
    for name in sorted(n for n in set(families) - MISSING if n.casefold() not in PARAMETERS):
        hint = suggestion(name, PARAMETERS)
        table.fail(families.index(name), f"there is no delay function '{name}': {hint}")
    ids, *ends = map(list, zip(*(rows[i] for i in kept), strict=True))
    network = _with_nodes(network, ends[0] + ends[1])
    place = {node: n for n, node in enumerate(network.node_ids)}
    capacity = read_capacity(table, False, np.zeros(len(table), bool))
    own = {
        str(name): [_cell(value) for value in column.astype(object).where(column.notna(), None)]
        for name, column in frame.iloc[kept].items()
        if name not in LINK_FIELDS
    }
    shapes = details.shapes and Shapes.of(
        [details.shapes[a] if a >= 0 else np.zeros((0, 2)) for a in position]
    )
    tolls = [name for name in details.class_tolls if name in own]
    uses = network.uses
    network = replace(
        network,
        listed_turns=network.listed_turns.moved(place_among(position, np.arange(len(old)))),
        uses=uses and replace(uses, elsewhere=sorted({*uses.elsewhere, *details.texts("uses")})),
        link_ids=ids,
        tail=np.array([place[node] for node in ends[0]]),
        head=np.array([place[node] for node in ends[1]]),
        delay=read_delay(table, capacity),
        fixed_cost=_fixed_cost(table, usual),
        capacity=np.nan_to_num(capacity, posinf=0),
        length=table.numbers("length", 0),
        details=replace(
            network.details, link_columns=own, roles=roles, class_tolls=tolls, shapes=shapes
        ),
    )
    return connected(replace(network, notes=(*network.notes, *reading.log.notes)))


def _as_table(frame: Any, roles: dict[str, str], reading: Reading) -> Table:
    """Only the model's own columns, so that none of the user's is taken for one of them."""
    names = {name: name for name in frame if name in LINK_FIELDS}
    names |= {roles[role]: role for role in ("lanes", "speed") if role in roles}
    if "toll" in roles:
        names[roles["toll"]] = f"toll ({stated_unit(roles['toll'])[1]})"
    own = frame[list(names)].rename(columns=names).rename_axis(None)
    return frame_table(own, reading, "the edited links", "link").with_blanks(MISSING)


def _fixed_cost(table: Table, usual: Table) -> Floats:
    """One that is left alone or blank follows the toll and the length."""
    reading, tolls = table.reading, zip(table.peek("toll"), usual.peek("toll"), strict=True)
    if not reading.toll_factor and any((new or "0") != (old or "0") for new, old in tolls):
        table.note("the edited tolls cost nothing, since the network has no toll_factor.")
    stated, was = (own.numbers("fixed_cost", np.nan) for own in (table, usual))
    new, old = (toll_and_distance(own, own.numbers("length", 0)) for own in (table, usual))
    followed = np.where(stated == was, np.maximum(stated + (new - old), 0), stated)
    return np.where(np.isnan(stated), new, followed)


def _with_nodes(network: Network, ends: list[Hashable]) -> Network:
    """The network with the nodes that only new links touch."""
    known = set(network.node_ids)
    if not (new := [node for node in dict.fromkeys(ends) if node not in known]):
        return network
    ids, zones, points = network.node_ids + new, network.zones, network.coordinates
    if zones.ids == network.node_ids:
        zones = Zones(ids, np.arange(len(ids) + 1), np.arange(len(ids)))
    own = {name: c + [None] * len(new) for name, c in network.details.node_columns.items()}
    return replace(
        network,
        notes=(*network.notes, f"Node {listing(new)} is new."),
        node_ids=ids,
        zones=zones,
        through=np.append(network.through, np.ones(len(new), bool)),
        coordinates=None if points is None else np.vstack([points, np.full((len(new), 2), np.nan)]),
        details=replace(network.details, node_columns=own),
    )


def _labelled(table: Any, old: Any) -> Any:
    """The table by link id, once it is known to have what `network.links` has."""
    if not isinstance(table, pd.DataFrame):
        raise InputError("with_links takes a DataFrame, such as an edited copy of network.links")
    table = pd.DataFrame(table, copy=True)
    if "link" in table:
        table = table.set_index(table["link"].fillna(table.index.to_series())).drop(columns="link")
    elif table.index.name is None and 0 in table.index and 0 not in old.index:
        raise InputError("the table's index must hold the link ids, but it counts rows from 0")
    table = table.set_axis(pd.Index(map(_whole, table.index), name="link"))
    for labels, what in (table.index, "link"), (table.columns, "the column"):
        if labels.has_duplicates:
            raise InputError(f"{what} {listing(labels[labels.duplicated()])} appears twice")
    if lost := [name for name in old if name in LINK_FIELDS and name not in table]:
        raise InputError(f"the table lacks the column {listing(lost)} of network.links")
    return table


def _whole(label: Any) -> Any:
    """pandas turns whole numbers into floats when a row is added."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _cell(value: Any) -> Any:
    """A value that can be stored."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, int | float | str) else str(value)
