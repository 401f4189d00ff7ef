"""A sweep's finished points on disk, and the digest that tells whether a study may resume them."""

import functools
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet

from tollset import __version__
from tollset.errors import InputError
from tollset.io.output.archive import case_parts, supernetwork_parts
from tollset.io.output.writers import json_writer, plain, require_writable, write_file
from tollset.models.base import DayTotal, active, edited_costs
from tollset.models.declarations import CostCap, Optimum, declared
from tollset.models.sites import Model, periods_of
from tollset.network.roads import barred_to
from tollset.study import Study, cases_of, defaults_of
from tollset.sweeps.points import Point
from tollset.tables.text import read_bytes

# How far the functions that an objective calls, and the data that they use, are followed.
DEPTH = 8
FORMAT_VERSION = 2
MARKER, TABLE, CURVE = "sweep.json", "sweep.csv", "sweep.png"
Summary = dict[str, Any]


def fingerprint(study: Study, options: Mapping[str, Any]) -> str:
    """Of the network, the model and the options. Where and for how long it runs does not count."""
    m, digest = study.model, hashlib.sha256()
    models = [m, m.base_study.model] if m.supernetwork.travellers.base else [m]
    networks = (supernetwork_parts(own.supernetwork) for own in models)
    for document, arrays in *networks, *map(case_parts, cases_of(study)):
        # These name the folder that the files lie in, which may move.
        for key in ("notes", "details") if document["network"] else ():
            del document["network"][key]
        digest.update(json.dumps(plain(document)).encode())
        for array in arrays.values():
            digest.update(np.ascontiguousarray(array).tobytes())
    settings = vars(defaults_of(study)) | dict(options) | {"time_limit": None, "executor": None}
    digest.update(repr([_in_full(settings, DEPTH), *map(_statements, models)]).encode())
    return digest.hexdigest()


def _statements(m: Model) -> list[Any]:
    travellers = m.supernetwork.travellers
    costs = ComponentSet(block.cost for block in periods_of(m))
    named = (
        e
        for e in active(m, pyo.Expression)
        if not isinstance(e.parent_component(), DayTotal) and e.parent_component() not in costs
    )
    stated = *active(m, pyo.Constraint), *active(m, pyo.Objective), *edited_costs(m).values()
    return [
        _in_full(travellers.elastic, DEPTH),
        [cap.terms for cap in declared(m, CostCap)],
        [barred_to(m.network, c.name) for c in travellers.classes],
        [(c.name, type(c).__name__) for c in m.component_objects(active=True)],
        [(c.name, str(c.expr), getattr(c, "sense", 0)) for c in (*stated, *named)],
        [(v.value, v.bounds, v.fixed, str(v.domain)) for v in active(m, pyo.Var)],
        [pyo.value(p) for p in active(m, pyo.Param) if hasattr(p, "set_value")],
        [(goal.name, pyo.value(weight)) for goal, weight in m.weight.items()],
        [list(block.links) for block in active(m, pyo.Block) if isinstance(block, Optimum)],
    ]


def _in_full(thing: Any, depth: int) -> Any:
    """A function by its code and the values that it reads, and data without abridgement."""
    if depth < 0 or isinstance(thing, ModuleType | type):
        return getattr(thing, "__name__", None)
    if hasattr(thing, "is_expression_type"):
        return str(getattr(thing, "expr", thing))
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, [_in_full(c, depth) for c in thing.co_consts]
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        own: list[Any] = [thing.__qualname__, cells, thing.__defaults__, thing.__kwdefaults__]
        if not _is_installed(thing):
            names = sorted(_names(thing.__code__) & thing.__globals__.keys())
            own += [thing.__code__, {name: thing.__globals__[name] for name in names}]
        return [_in_full(part, depth - 1) for part in own]
    if isinstance(thing, functools.partial):
        return _in_full([thing.func, thing.args, thing.keywords], depth)
    if isinstance(thing, MethodType):
        return _in_full([thing.__func__, thing.__self__], depth)
    if hasattr(thing, "to_dict") or hasattr(thing, "tolist"):
        return repr(thing.to_dict() if hasattr(thing, "to_dict") else thing.tolist())
    if isinstance(thing, Mapping):
        return [(repr(key), _in_full(value, depth - 1)) for key, value in thing.items()]
    if isinstance(thing, list | tuple | set | frozenset):
        members = [_in_full(member, depth - 1) for member in thing]
        return sorted(members, key=repr) if isinstance(thing, set | frozenset) else members
    if hasattr(thing, "__dataclass_fields__") or (callable(thing) and hasattr(thing, "__dict__")):
        return _in_full([vars(thing), vars(type(thing)).get("__call__")], depth - 1)
    return thing if isinstance(thing, str | bytes | int | float) else type(thing).__name__


def _names(code: CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, CodeType))
    return set(code.co_names).union(*inner)


def _is_installed(function: FunctionType) -> bool:
    """A library's own code is not followed."""
    package = (function.__module__ or "").partition(".")[0]
    known = package == "tollset" or package in sys.stdlib_module_names
    return known or "site-packages" in function.__code__.co_filename


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if (folder / "points").is_symlink():
            raise InputError(f"{folder / 'points'}: this link leads out of the folder. Remove it")

    @property
    def marker(self) -> dict[str, Any]:
        if not isinstance((found := _read(self.folder / MARKER)).get("format_version"), int):
            raise InputError(f"{self.folder / MARKER}: damaged, or not a tollset sweep")
        if found["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.folder}: written by a newer tollset; upgrade to open it")
        return found

    def begin(self, fingerprint: str, units: dict[str, str]) -> None:
        """Claim the folder for this study, unless an earlier call has."""
        if not (self.folder / MARKER).exists():
            require_writable(self.folder, (TABLE, CURVE))
            marker = {
                "format_version": FORMAT_VERSION,
                "tollset": __version__,
                "study": fingerprint,
            }
            write_file(self.folder / MARKER, json_writer(marker | {"units": units}))
        elif self.marker.get("tollset") != __version__:
            raise InputError(
                f"{self.folder}: holds a sweep of another release, whose figures may have been "
                "corrected since. tollset.load opens it. To solve again, choose another folder"
            )
        elif self.marker.get("study") != fingerprint:
            raise InputError(
                f"{self.folder}: holds the sweep of another study. Choose another folder"
            )

    def _file(self, point: Point) -> Path:
        name = hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:20]
        return self.folder / "points" / f"{name}.json"

    def finished(self, point: Point) -> Summary | None:
        summary = _read(self._file(point)).get("summary")
        return summary if isinstance(summary, dict) else None

    def record(self, point: Point, summary: Summary) -> None:
        write_file(self._file(point), json_writer({"point": point, "summary": summary}))

    def all_finished(self) -> Iterator[tuple[Point, Summary]]:
        for path in (self.folder / "points").glob("*.json"):
            point, summary = map(_read(path).get, ("point", "summary"))
            if not (isinstance(point, dict) and isinstance(summary, dict)):
                raise InputError(f"{path}: damaged, or not a point of a sweep")
            yield point, summary


def _read(path: Path) -> dict[str, Any]:
    """Nothing, if the file is missing or damaged."""
    try:
        found = json.loads(read_bytes(path))
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}
