"""Demand as read from a table or an Open Matrix (OMX) file, before its zones are known."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tollset.errors import InputError, NoDemand, listing
from tollset.io.formats.sources import holding, is_path, read_table
from tollset.labels import Key
from tollset.network.arrays import Floats, Ints
from tollset.network.demand import Demand
from tollset.network.units import hours_in
from tollset.tables import cells
from tollset.tables.labelled import PERIOD_VALUE, blocks
from tollset.tables.options import Ledger, Reading, ReadingLog
from tollset.tables.table import Table, as_text, table_of
from tollset.tables.text import require_file, require_within

BY_POSITION = "position"
Part = TypeVar("Part")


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
    unit: str = ""

    def over(self, hours: float) -> "Trips":
        """All those of so many hours, if their unit says that they are for one."""
        factor = hours_in(self.unit, hours, self.table.source if self.table else "")
        return replace(self, volume=self.volume * factor)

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


def _listed_trips(table: Table, within: Key) -> dict[Key, Trips]:
    zones, (origin, destination) = _coded(table.ids("origin"), table.ids("destination"))
    log, sought = table.reading.log, ["case"]
    if log.labels.periods:
        sought.append("period")
    if within.user_class and len(set(table.peek("class"))) > 1:
        sought.append("class")
    try:
        every = blocks(table, "volume", sought)
    except InputError as error:
        # Its columns may be those of classes, which a network does not know.
        raise NoDemand(str(error)) from None
    stated, found = dict(every), dict(every)
    periods = {(block.column, key.case, key.period) for key, block in every}
    for key, block in every:
        for wider in _wider(key) & stated.keys() if log.adds_up else ():
            if stated[wider].column == block.column:
                kind = "class" if wider.period == key.period else "period"
                table.fail(stated[wider].rows[0], f"the {kind} is missing")
        # A class may well have no row in some period.
        for *_, period in (own for own in periods if own[:2] == (block.column, key.case)):
            found.setdefault(key._replace(period=period), block._replace(rows=block.rows[:0]))
    trips = {}
    for key, own in chosen(found, log, within, table.source).items():
        rows, ends = table.part(own.rows), (origin[own.rows], destination[own.rows])
        trips[key] = Trips(zones, *ends, rows.numbers_at(own.column), rows.where, rows, own.unit)
    return trips


def _wider(key: Key) -> set[Key]:
    """The key without its period, its class or both."""
    whole_day = key._replace(period=None)
    return {whole_day, key._replace(user_class=None), whole_day._replace(user_class=None)} - {key}


def chosen(found: dict[Key, Part], log: ReadingLog, within: Key, source: str) -> dict[Key, Part]:
    """The parts of a source that are `within` these labels. It must have all that are asked for."""
    cases = sorted({key.case or "" for key in found})
    if (case := within.case if within.case in cases else "") not in cases and found:
        asked = f"none for {within.case}" if within.case else "no case is set"
        raise InputError(f"{source}: its column case has {listing(cases)}, but {asked}")
    sums = set().union(*map(_wider, found)) if log.adds_up else set()
    found = {key: own for key, own in found.items() if (key.case or "") == case and key not in sums}
    for k, kind in (1, "class"), (0, "period"):
        names, stated = sorted({key[k] or "" for key in found} - {""}), log.labels.names[kind]
        needed = [within[k]] if within[k] else log.sharing if kind == "class" else stated
        # The parts of a class that was split stand for it.
        given = {*names, *(re.sub(r"_\d+$", "", name) for name in names)}
        has_usual = not log.adds_up and any(key[k] is None for key in found)
        lacking = [name for name in needed if name not in given and not has_usual]
        if names and (lacking or given.isdisjoint(stated)):
            advice = ". If a column is not meant so, list it in ignore" if log.takes_options else ""
            raise InputError(
                f"{source}: the trips are by {kind}, for {listing(names)}, but there are none for "
                f"{listing(lacking or stated)}{advice}"
            )
        log.unloaded |= {f"trips of {kind} {name}": source for name in names if name not in stated}
        wanted = [None, within[k]] if within[k] else [None, *stated]
        found = {key: own for key, own in found.items() if key[k] in wanted}
    log.by_period.update("demand" for key in found if key.period)
    return found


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


def read_trips_table(
    source: Any, reading: Reading, zones: list[Hashable], within: Key
) -> dict[Key, Trips]:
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
        return {Key(): long_trips(table)}
    names = set(map(str, zones))

    def heads_matrix(row: list[str]) -> bool:
        """Mostly zones, after a corner that is none: that would be a list of trips."""
        filled = [cell.removesuffix(".0") for cell in row[1:] if cell]
        names_most = 2 * sum(cell in names for cell in filled) >= len(filled)
        return bool(filled) and row[0].removesuffix(".0") not in names and names_most

    is_long = holding(reading, "origin", "destination")
    if hasattr(source, "rename_axis") and all(as_text(c) in names for c in source.columns[:1]):
        source = source.rename_axis(index="origin zone")
    table = read_table(source, reading, "demand", is_long, heads_matrix)
    reading.log.ledgers.append(("demand", table.ledger))
    if is_path(source) and not len(table) and (is_long(table.header) or heads_matrix(table.header)):
        raise InputError(f"{table.source}: there are no trips under the header")
    if is_long(table.header) or not heads_matrix(table.header):
        return _listed_trips(table, within)
    return {Key(): _square(table)}


def _square(table: Table) -> Trips:
    require_within(table.source, "OD entries", len(table) * (len(table.header) - 1))
    origins, columns = table.edges("origin", "volume")
    destinations = list(columns.values())
    if cells.PLAIN.fullmatch(table.header[0]) and set(origins) != set(destinations):
        raise InputError(
            f"{table.where(0)}: this is neither a square matrix nor a list of trips under a header "
            "with origin, destination and volume; name such columns in `columns`"
        )
    matrix = np.column_stack([table.numbers_at(j, default=0) for j in columns])
    return square_trips(origins, destinations, matrix, table.where)


def read_omx(path: Path, reading: Reading, within: Key) -> dict[Key, Trips]:
    try:
        import h5py
    except ImportError as error:
        raise InputError(f"{path}: OMX files need h5py: run `pip install h5py`") from error
    require_file(path)
    try:
        with h5py.File(path, "r") as file:
            if outside := file.visit_links(partial(_if_outside, file)):
                raise InputError(f"{path}: {outside} is kept in another file, which is not read")
            names = _matrices(path, list(file.get("data", {})), reading)
            ledger = Ledger(str(path), [*file["data"], *file.get("lookup", ())])
            found = {
                key: _matrix(path, file, name, reading, ledger)
                for key, name in chosen(names, reading.log, within, str(path)).items()
            }
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path}: not a readable OMX file: {error}") from error
    reading.log.ledgers.append(("demand", ledger))
    return found


def _matrices(path: Path, names: list[str], reading: Reading) -> dict[Key, str]:
    """Those whose names are alike but for their labels. The option `matrix` says like what."""

    def bare(name: str) -> str:
        return re.sub("[ _-]", "", name).casefold()

    labels, stem = reading.log.labels, bare(reading.matrix or "")
    groups: dict[str, dict[Key, str]] = {}
    for name in names:
        rest, key = labels.split(name, lambda own: bare(own) == stem)
        rest, key = (rest, key) if bare(rest) == stem else labels.split(name)
        groups.setdefault(bare(rest), {})[key if len(names) > 1 else Key(key.period)] = name
    if stem not in groups and reading.matrix is None:
        fitting = [own for own, found in groups.items() if len(names) == 1 or any(map(any, found))]
        stem = fitting[0] if len(fitting) == 1 else stem
    if stem not in groups:
        advice = f"set matrix to one of {listing(names, 20)}" if names else "the file has no matrix"
        raise (InputError if reading.matrix else NoDemand)(f"{path}: {advice}")
    # Beside car_AM, car_MD is of a further period.
    for rest, found in groups.items() if any(key.period for key in groups[stem]) else ():
        if rest != stem and (stem in rest if stem else PERIOD_VALUE.fullmatch(rest)):
            others = (name for key, name in found.items() if not key.period)
            reading.log.unloaded |= {f"trips of {name}": str(path) for name in others}
    return groups[stem]


def _matrix(path: Path, file: Any, name: str, reading: Reading, ledger: Ledger) -> Trips:
    if len((data := file["data"][name]).shape) != 2:
        raise InputError(f"{path}: matrix {name} is {data.shape}, not rows by columns")
    require_within(path, "OD entries", data.size)
    ledger.use("volume", (ledger.header.index(name),))
    origins, destinations = (_zones(path, file, data, axis, reading, ledger) for axis in (0, 1))
    matrix = np.array(stored := data[()], float)
    if "NA" in data.attrs:
        # In the matrix's own type, since 999.9 in single precision is another number.
        missing = float(np.ravel(data.attrs["NA"])[0])
        same = stored == (stored.dtype.type(missing) if stored.dtype.kind == "f" else missing)
        matrix[same | (np.isnan(matrix) & np.isnan(missing))] = 0
    if len(faulty := np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))):
        row, column = faulty[0]
        raise InputError(
            f"{path}, matrix {name}: zone {origins[row]} to zone {destinations[column]} has "
            f"{matrix[row, column]} trips, which is negative or not a number"
        )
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
    wanted = None if for_other_axis else reading.lookup
    if wanted not in fitting and (wanted is not None or len(fitting) > 1):
        raise InputError(f"{path}: set lookup to one of {listing(fitting, 20)}")
    if (lookup := fitting[name := wanted or min(fitting)]).shape != (data.shape[axis],):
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
