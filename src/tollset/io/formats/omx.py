"""Open Matrix (OMX) demand."""

from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tollset.errors import InputError, listing
from tollset.io.formats.periods import of_period
from tollset.io.formats.trips import Trips, square_trips
from tollset.io.limits import require_within
from tollset.io.tables import cells
from tollset.io.tables.ledger import Ledger
from tollset.io.tables.options import Reading
from tollset.io.tables.table import as_text
from tollset.io.tables.text import require_file

BY_POSITION = "position"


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
