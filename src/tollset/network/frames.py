"""A network's links, nodes and trips as DataFrames."""

from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.labels import is_mapping
from tollset.network.arrays import owners
from tollset.network.delays import PARAMETERS, delay_columns
from tollset.network.roads import Roads

# No column of the user's own has one of these names.
LINK_FIELDS = {
    *("link", "from", "to", "capacity", "free_time", "length", "fixed_cost", "delay", "preload"),
    *(field for fields in PARAMETERS.values() for field in fields),
}
NODE_FIELDS = {"node", "x", "y", "zone", "through"}
TRIP_FIELDS = {"origin", "destination", "volume"}


def link_frame(network: Roads) -> Any:
    import pandas as pd

    tails, heads = network.ends()
    columns = {
        "from": tails,
        "to": heads,
        "capacity": network.capacity,
        "free_time": network.delay.free_time,
        "length": network.length,
        **delay_columns(network.delay),
        "fixed_cost": network.fixed_cost,
        **network.details.link_columns,
    }
    return pd.DataFrame(columns, pd.Index(network.link_ids, name="link"), copy=True)


def node_frame(network: Roads) -> Any:
    import pandas as pd

    zones, index = network.zones, pd.Index(network.node_ids, name="node")
    zone = np.full(len(index), None, object)
    zone[zones.node] = np.array(zones.ids, object)[owners(zones.start)]
    x, y = (np.nan, np.nan) if network.coordinates is None else network.coordinates.T
    columns = {"x": x, "y": y, "zone": zone, "through": network.through}
    return pd.DataFrame(columns | dict(network.details.node_columns), index, copy=True)


def trip_frame(network: Roads) -> Any:
    import pandas as pd

    demand, ids = network.demand, pd.Index(network.zones.ids)
    ends = {"origin": demand.origin, "destination": demand.destination}
    table = pd.DataFrame(ends | {"volume": demand.volume}, copy=True)
    if own := network.details.trip_columns:
        table = table.merge(pd.DataFrame(own), "left", list(ends))
    return table.assign(**{name: ids[zones] for name, zones in ends.items()})


def turn_frame(network: Roads) -> Any:
    import pandas as pd

    turns, ids = network.listed_turns, pd.Index(network.link_ids)
    ends = {"from_link": ids[turns.from_link], "to_link": ids[turns.to_link]}
    return pd.DataFrame(ends | {"penalty": turns.penalty}, copy=True)


def by_pairs(given: Any, column: str, name: str) -> Any:
    """A Series, or a table's column by ([class,] origin, destination), as a dict. Else `given`."""
    if hasattr(given, "columns"):
        table = given.reset_index()
        if lacking := [key for key in ("origin", "destination", column) if key not in table]:
            raise InputError(f"the table that is given as {name} lacks {listing(lacking)}")
        keys = [key for key in ("period", "class", "origin", "destination") if key in table]
        given = table.set_index(keys)[column]
    if not is_mapping(given):
        return given
    if hasattr(given, "index") and given.index.has_duplicates:
        raise InputError(f"{name} has {listing(given.index[given.index.duplicated()])} twice")
    return dict(given.items())
