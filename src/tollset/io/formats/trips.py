"""Demand as read from a table or an Open Matrix (OMX) file, before its zones are known."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.formats.periods import of_period
from tollset.io.formats.sources import holding, is_path, read_table
from tollset.network.arrays import Floats, Ints
from tollset.network.demand import Demand
from tollset.tables import cells
from tollset.tables.ledger import Ledger
from tollset.tables.limits import require_within
from tollset.tables.options import Reading
from tollset.tables.table import Table, as_text, table_of
from tollset.tables.text import require_file

BY_POSITION = "position"


@dataclass(frozen=True)
class Trips:
    """`origin` and `destination` are positions in `zones`; `where(i)` locates entry i.

    A list of trips keeps its `table`, which may have further columns.
    """

    zones: list[Hashable]
    origin: Ints
    destination: Ints
    volume: Floats
    where: Callable[[int], str]
    table: Table | None = None

    def demand(self, known: list[Hashable], reading: Reading) -> Demand:
        position = {zone: z for z, zone in enumerate(known)}
        index = np.array([position.get(zone, -1) for zone in self.zones], np.int64)
        origin, destination = index[self.origin], index[self.destination]
        reading.log.zones.update(index[index >= 0].tolist())
        valid = (origin >= 0) & (destination >= 0)
        lost = ~valid & (self.volume > 0)
        if lost.any() and not reading.drop_unknown_zones:
            ends = np.unique([self.origin[lost], self.destination[lost]])
            strangers = [self.zones[z] for z in ends if index[z] < 0]
            raise InputError(
                f"{self.where(int(lost.argmax()))}: {self.volume[lost].sum():,.10g} trips use "
                f"zones that the network lacks: {listing(strangers)}. "
                "Mend the file, or set drop_unknown_zones to leave them out"
            )
        unknown = float(self.volume[lost].sum())
        return Demand.of(origin[valid], destination[valid], self.volume[valid], unknown)


def _coded(*columns: Iterable[Hashable]) -> tuple[list[Hashable], list[Ints]]:
    code: dict[Hashable, int] = {}
    coded = [np.array([code.setdefault(z, len(code)) for z in c], np.int64) for c in columns]
    return list(code), list(coded)


def long_trips(table: Table) -> Trips:
    zones, (origin, destination) = _coded(table.ids("origin"), table.ids("destination"))
    return Trips(zones, origin, destination, table.numbers("volume"), table.where, table)


def square_trips(
    origins: list[Hashable],
    destinations: list[Hashable],
    matrix: Floats,
    where: Callable[[int], str],
) -> Trips:
    """`where` locates a row of the matrix."""
    zones, (origin, destination) = _coded(origins, destinations)
    rows, columns = np.nonzero(matrix)
    entries = origin[rows], destination[columns], matrix[rows, columns]
    return Trips(zones, *entries, lambda i: where(int(rows[i])))


def read_trips_table(source: Any, reading: Reading, zones: list[Hashable]) -> Trips:
    """Long or square demand from a file, a DataFrame or a mapping by (origin, destination)."""
    if hasattr(source, "items") and not hasattr(source, "columns"):
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair, _ in source.items()):
            raise InputError("the keys of the demand must be (origin, destination) pairs")
        rows = [
            (pair, [as_text(cell) for cell in (*pair, trips)]) for pair, trips in source.items()
        ]
        header = ["origin", "destination", "volume"]
        table = table_of("the demand", header, rows, Reading(), place="pair")
        reading.log.ledgers += [("demand", table.ledger)] * bool(rows)
        return long_trips(table)
    names = set(map(str, zones))

    def heads_matrix(row: list[str]) -> bool:
        """Mostly zones, after a corner that is none: that would be a list of trips."""
        filled = [cell.removesuffix(".0") for cell in row[1:] if cell]
        return (
            bool(filled)
            and row[0].removesuffix(".0") not in names
            and 2 * sum(cell in names for cell in filled) >= len(filled)
        )

    is_long = holding(reading, "origin", "destination")
    if hasattr(source, "rename_axis") and all(as_text(c) in names for c in source.columns[:1]):
        source = source.rename_axis(index="origin zone")
    table = read_table(source, reading, "demand", is_long, heads_matrix)
    reading.log.ledgers.append(("demand", table.ledger))
    if is_path(source) and not len(table) and (is_long(table.header) or heads_matrix(table.header)):
        raise InputError(f"{table.source}: there are no trips under the header")
    if is_long(table.header) or not heads_matrix(table.header):
        return long_trips(table)
    return _square(table)


def _square(table: Table) -> Trips:
    columns = [j for j, name in enumerate(table.header) if j and name]
    require_within(table.source, "OD entries", len(table) * len(columns))
    origins = replace(table, header=["origin", *table.header[1:]], reading=Reading()).ids("origin")
    try:
        destinations = [cells.identifier(table.header[j]) for j in columns]
    except ValueError as error:
        raise InputError(f"{table.source}: a zone in the header {error}") from error
    for side, ids in ("row", origins), ("column", destinations):
        if len(set(ids)) < len(ids):
            twice = next(zone for zone in ids if ids.count(zone) > 1)
            raise InputError(f"{table.source}: zone {twice} has more than one {side}")
    if cells.PLAIN.fullmatch(table.header[0]) and set(origins) != set(destinations):
        raise InputError(
            f"{table.where(0)}: this is neither a square matrix nor a list of trips under a header "
            "with origin, destination and volume; name such columns in `columns`"
        )
    table.ledger.use("volume", tuple(columns), rule="a column for each destination")
    matrix = np.column_stack([table.numbers_at(j, default=0) for j in columns])
    return square_trips(origins, destinations, matrix, table.where)


def read_omx(path: Path, reading: Reading) -> Trips:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"{path}: OMX files need h5py: run `pip install h5py`") from error
    require_file(path)
    try:
        with h5py.File(path, "r") as file:
            if outside := file.visit_links(partial(_if_outside, file)):
                raise InputError(f"{path}: {outside} is kept in another file, which is not read")
            wanted, names = reading.matrix, list(file.get("data", {}))
            if reading.period and len(own := of_period(names, reading.period, wanted)) == 1:
                wanted = own[0]
                reading.log.by_period.add("demand")
            name, data = _choose(path, file.get("data", {}), "matrix", wanted)
            if len(data.shape) != 2:
                raise InputError(f"{path}: matrix {name} is {data.shape}, not rows by columns")
            require_within(path, "OD entries", data.size)
            ledger = Ledger(str(path), [*file["data"], *file.get("lookup", ())])
            ledger.use("volume", (ledger.header.index(name),))
            origins, destinations = (
                _zones(path, file, data, axis, reading, ledger) for axis in (0, 1)
            )
            stored = data[()]
            matrix = np.array(stored, float)
            if "NA" in data.attrs:
                # In the matrix's own type, since 999.9 in single precision is another number.
                missing = float(np.ravel(data.attrs["NA"])[0])
                same = stored == (
                    stored.dtype.type(missing) if stored.dtype.kind == "f" else missing
                )
                matrix[same | (np.isnan(matrix) & np.isnan(missing))] = 0
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: not a readable OMX file: {error}") from error
    if len(faulty := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))):
        row, column = faulty[0]
        raise InputError(
            f"{path}, matrix {name}: zone {origins[row]} to zone {destinations[column]} has "
            f"{matrix[row, column]} trips, which is negative or not a number"
        )
    reading.log.ledgers.append(("demand", ledger))
    return square_trips(
        origins, destinations, matrix, lambda row: f"{path}, matrix {name}, row {row + 1}"
    )


def _if_outside(file: Any, name: str) -> str | None:
    """HDF5 can take a matrix from any other file on the machine."""
    if hasattr(file.get(name, getlink=True), "filename"):
        return name
    own = file.get(name)
    return name if getattr(own, "external", None) or getattr(own, "is_virtual", False) else None


def _zones(
    path: Path, file: Any, data: Any, axis: int, reading: Reading, ledger: Ledger
) -> list[Hashable]:
    """The zones along one axis. A lookup labels both unless its attribute DIM names one."""
    field, lookups = ("origin", "destination")[axis], dict(file.get("lookup", {}))
    if reading.lookup == BY_POSITION and BY_POSITION not in lookups:
        ledger.use(field, rule="by position, from 1")
        return list(range(1, data.shape[axis] + 1))
    fitting = {name: own for name, own in lookups.items() if _axis(own) in (None, axis)}
    if not fitting:
        raise InputError(
            f"{path}: the file has no lookup for its {field}s, and zones are never matched by "
            f"position unasked: set lookup to '{BY_POSITION}' if they are 1, 2, 3 and so on"
        )
    for_other_axis = reading.lookup in lookups.keys() - fitting.keys()
    name, lookup = _choose(path, fitting, "lookup", None if for_other_axis else reading.lookup)
    if lookup.shape != (data.shape[axis],):
        raise InputError(f"{path}: the matrix is {data.shape}, its lookup {name} {lookup.shape}")
    labels = [z.decode() if isinstance(z, bytes) else z for z in lookup[()].tolist()]
    zones = [cells.identifier(as_text(label)) for label in labels]
    if len(set(zones)) < len(zones):
        raise InputError(f"{path}: the lookup {name} lists a zone twice")
    ledger.use(field, (len(file["data"]) + list(lookups).index(name),))
    return zones


def _axis(lookup: Any) -> int | None:
    stated = next((np.ravel(v)[0] for k, v in lookup.attrs.items() if k.upper() == "DIM"), None)
    word = stated.decode() if isinstance(stated, bytes) else as_text(stated)
    return {"row": 0, "0": 0, "col": 1, "1": 1}.get(word.casefold()[:3])


def _choose(path: Path, members: Any, option: str, wanted: str | None) -> tuple[str, Any]:
    if not (names := list(members)):
        raise InputError(f"{path}: the file has no {option}")
    if wanted not in names and (wanted is not None or len(names) > 1):
        raise InputError(f"{path}: set {option} to one of {listing(names, 20)}")
    return wanted or names[0], members[wanted or names[0]]
