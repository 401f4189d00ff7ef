"""A network's links, nodes and trips as DataFrames, and a network from an edited table of links."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from tollset.errors import InputError, listing, suggestion
from tollset.network.arrays import Flags, Floats, owners, place_among
from tollset.network.delays import PARAMETERS, delay_columns, delay_from
from tollset.network.demand import Zones
from tollset.network.roads import Roads, Shapes

# No column of the user's own has one of these names.
LINK_FIELDS = {
    *("link", "from", "to", "capacity", "free_time", "length", "fixed_cost", "delay", "preload"),
    *(field for fields in PARAMETERS.values() for field in fields),
}
NODE_FIELDS = {"node", "x", "y", "zone", "through"}
TRIP_FIELDS = {"origin", "destination", "volume"}
Edited = TypeVar("Edited", bound=Roads)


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
    if hasattr(given, "is_potentially_variable") or not hasattr(given, "items"):
        return given
    if hasattr(given, "index") and given.index.has_duplicates:
        raise InputError(f"{name} has {listing(given.index[given.index.duplicated()])} twice")
    return dict(given.items())


def edited(network: Edited, table: Any) -> Edited:
    """See `Network.with_links`."""
    edit = Edit(network, table)
    if (closed := edit.closed()).any():
        links = listing(a for a, shut in zip(edit.ids, closed, strict=True) if shut)
        notes = [f"Link {links} is closed, since it has an infinite time or no lanes."]
        edit = Edit(network, edit.table[~closed], notes)
    return edit.applied()


class Edit(Generic[Edited]):
    """`before` is the old table's row for each link that still joins the same nodes."""

    def __init__(self, network: Edited, table: Any, notes: list[str] | None = None) -> None:
        self.network, self.notes, old = network, notes or [], link_frame(network)
        self.table = table = _labelled(table, old)
        self.ids: list[Hashable] = table.index.tolist()
        for end in "from", "to":
            self.refuse(table[end].isna().to_numpy(), f"{end} is missing")
        self.ends = [list(map(_whole, table[end])) for end in ("from", "to")]
        rows = zip(network.link_ids, *network.ends(), strict=True)
        position = {row: a for a, row in enumerate(rows)}
        new_rows = zip(self.ids, *self.ends, strict=True)
        self.position = np.array([position.get(row, -1) for row in new_rows])
        self.before = old.reset_index(drop=True).reindex(self.position)
        self.roles = {r: name for r, name in network.details.roles.items() if name in table}

    def refuse(self, faulty: Flags, cause: str) -> None:
        if faulty.any():
            raise InputError(f"link {listing(self.table.index[faulty])}: {cause}")

    def closed(self) -> Flags:
        old, new = self._role("lanes")
        return np.asarray((_floats(self.table["free_time"]) == np.inf) | ((new == 0) & (old != 0)))

    def numbers(self, field: str, default: float | None = None, rows: Any = True) -> Floats:
        """A column of numbers, which is needed in the given rows only."""
        if field in self.table:
            values, blank = _floats(self.table[field]), self.table[field].isna().to_numpy()
        else:
            values, blank = np.full(len(self.ids), np.nan), np.ones(len(self.ids), bool)
        if default is None:
            self.refuse(blank & rows, f"{field} is missing")
        else:
            values = np.where(blank, default, values)
            if default and (blank & rows).any():
                links = listing(self.table.index[blank & rows])
                self.notes.append(f"Link {links} has no {field}, and takes {default:g}.")
        valid = (values >= 0) & (values < np.inf)
        self.refuse(~valid & rows, f"{field} must be a finite number, 0 or more")
        return values

    def _role(self, role: str) -> tuple[Floats, Floats]:
        """Lanes, speeds or tolls before and after the edit; NaN where there are none."""
        if (name := self.roles.get(role)) is None:
            return np.full(len(self.ids), np.nan), np.full(len(self.ids), np.nan)
        return _floats(self.before[name]), _floats(self.table[name])

    def _following(self, field: str, *causes: tuple[str, Floats, Floats, int]) -> Floats:
        """A field that the user left alone is scaled by (new / old)^power of each cause."""
        values = self.numbers(field)
        alone = values == _floats(self.before[field])
        for name, old, new, power in causes:
            changed = alone & (old != new) & ~(np.isnan(old) & np.isnan(new))
            unclear = changed & ~((old > 0) & (new > 0))
            self.refuse(unclear, f"{field} cannot follow this change of {name}: set it as well")
            values[changed] *= (new[changed] / old[changed]) ** power
        return values

    def _fixed_cost(self, length: Floats) -> Floats:
        details, given = self.network.details, self.numbers("fixed_cost", 0)
        old_toll, toll = (np.nan_to_num(side) for side in self._role("toll"))
        if not details.toll_factor and (toll != old_toll).any():
            self.notes.append(
                "The edited tolls cost nothing, since the network has no toll_factor."
            )
        parts = (
            (details.toll_factor, toll, old_toll),
            (details.distance_factor, length, np.nan_to_num(_floats(self.before["length"]))),
        )
        alone = given == _floats(self.before["fixed_cost"])
        blank = self.table.reindex(columns=["fixed_cost"]).isna().to_numpy()[:, 0]
        change = sum(factor * (new - old * alone) for factor, new, old in parts)
        self.refuse(toll < 0, "a toll must be 0 or more")
        return np.maximum(given + (alone | blank) * change, 0)

    def _families(self) -> list[str]:
        usual = link_frame(self.network)["delay"].mode()[0]
        named = self.table["delay"].fillna(usual).astype(str).str.casefold()
        for name in set(named) - PARAMETERS.keys():
            cause = f"there is no delay function '{name}': {suggestion(name, PARAMETERS)}"
            self.refuse((named == name).to_numpy(), cause)
        return list(named)

    def applied(self) -> Edited:
        network, length, families = self.network, self.numbers("length", 0), self._families()
        if not self.ids:
            raise InputError("the table has no open links")
        old_length = _floats(self.before["length"])
        columns: dict[str, Any] = {
            "capacity": self._following("capacity", ("lanes", *self._role("lanes"), 1)),
            "free_time": self._following(
                "free_time", ("speed", *self._role("speed"), -1), ("length", old_length, length, 1)
            ),
            "preload": self.numbers("preload", 0),
            "delay": families,
        }
        for family in set(families):
            rows = np.array(families) == family
            for field, default in PARAMETERS[family].items():
                if default != 0 or field in self.table or field == "c1":
                    columns[field] = self.numbers(field, default, rows)
        network = self._with_nodes()
        place = {node: n for n, node in enumerate(network.node_ids)}
        tail, head = (np.array([place[node] for node in side]) for side in self.ends)
        own = {
            str(name): [_cell(value) for value in column.astype(object).where(column.notna(), None)]
            for name, column in self.table.items()
            if name not in LINK_FIELDS
        }
        shapes = network.details.shapes
        if shapes is not None:
            shapes = Shapes.of([shapes[a] if a >= 0 else np.zeros((0, 2)) for a in self.position])
        tolls = [name for name in network.details.class_tolls if name in own]
        moved = place_among(self.position, np.arange(len(network.link_ids)))
        return replace(
            network,
            listed_turns=network.listed_turns.moved(moved),
            link_ids=self.ids,
            tail=tail,
            head=head,
            delay=delay_from(columns, self.refuse),
            fixed_cost=self._fixed_cost(length),
            capacity=columns["capacity"],
            length=length,
            details=replace(
                network.details,
                link_columns=own,
                roles=self.roles,
                class_tolls=tolls,
                shapes=shapes,
            ),
            notes=(*network.notes, *self.notes),
        )

    def _with_nodes(self) -> Edited:
        """The network with the nodes that only new links touch."""
        network, known = self.network, set(self.network.node_ids)
        new = [n for n in dict.fromkeys(self.ends[0] + self.ends[1]) if n not in known]
        if not new:
            return network
        self.notes.append(f"Node {listing(new)} is new.")
        ids, zones, points = network.node_ids + new, network.zones, network.coordinates
        if zones.ids == network.node_ids:
            zones = Zones(ids, np.arange(len(ids) + 1), np.arange(len(ids)))
        own = {name: c + [None] * len(new) for name, c in network.details.node_columns.items()}
        return replace(
            network,
            node_ids=ids,
            zones=zones,
            through=np.append(network.through, np.ones(len(new), bool)),
            coordinates=None
            if points is None
            else np.vstack([points, np.full((len(new), 2), np.nan)]),
            details=replace(network.details, node_columns=own),
        )


def _labelled(table: Any, old: Any) -> Any:
    """The table by link id, once it is known to have what `network.links` has."""
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        raise InputError("with_links takes a DataFrame, such as an edited copy of network.links")
    table = pd.DataFrame(table)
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


def _floats(column: Any) -> Floats:
    """NaN for what is not a number."""
    import pandas as pd

    return pd.to_numeric(column, errors="coerce").to_numpy(float, copy=True, na_value=np.nan)


def _whole(label: Any) -> Any:
    """pandas turns whole numbers into floats when a row is added."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _cell(value: Any) -> Any:
    """A value that can be stored."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, int | float | str) else str(value)
