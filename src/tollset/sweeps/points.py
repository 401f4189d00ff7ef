"""The points of a sweep: their order, what each does to a study, and those finished on disk."""

import functools
import hashlib
import json
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from math import prod
from pathlib import Path
from pickle import PicklingError
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name

from tollset import __version__
from tollset.analysis.trips import gains
from tollset.errors import InputError, suggestion
from tollset.io.output.archive import case_parts, supernetwork_parts
from tollset.io.output.writers import json_writer, plain, require_writable, write_file
from tollset.models.arguments import checked
from tollset.models.base import DayTotal, Model, active, edited_costs, periods_of
from tollset.models.declarations import CostCap, GivenTolls, Optimum, declared
from tollset.models.expressions import variables_in
from tollset.network.roads import barred_to
from tollset.network.sums import Sums
from tollset.result import Result, answer_of
from tollset.solvers.cases import base_of, expected
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem.components import Variables, limits
from tollset.solvers.problem.policy import fixed_tolls, read_policy
from tollset.solvers.runtime import using_pyomo
from tollset.study import Study, cases_of, defaults_of
from tollset.tables.text import read_bytes

Point = dict[str, Any]
SCALE = ":scale"
# The columns of each goal and each class begin so.
GOAL, GAIN = "value_", "gain_"
MOST_POINTS = 100_000
# The largest stack that Windows gives a thread.
PICKLING_STACK = 255 * 2**20


def listed(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    values = {name: list(islice(given, MOST_POINTS + 1)) for name, given in vary.items()}
    if prod(map(len, values.values())) > MOST_POINTS:
        raise InputError(f"a sweep takes at most {MOST_POINTS:,} points")
    return values


def grid(vary: Mapping[str, Iterable[Any]]) -> list[Point]:
    """Every combination, winding back and forth so that each point neighbours the last."""
    points: list[Point] = [{}]
    for name, given in reversed(list(vary.items())):
        if not (values := plain(list(given))):
            raise InputError(f"there are no values for {name}")
        points = [
            {name: v} | p for i, p in enumerate(points) for v in values[:: -1 if i % 2 else 1]
        ]
    return points


def component(study: Study, name: str) -> Any:
    """The mutable parameter, the constraint or the toll that a name stands for."""
    path, m = name.removesuffix(SCALE), study.model
    kinds = pyo.Constraint, pyo.Param
    components = m.component_objects(kinds, active=True)
    known = {c.name.replace("'", ""): c for c in components if getattr(c, "mutable", True)}
    found: Any = known.get(path)
    if found is None and "[" in path:
        found = m.find_component(path)
    if not hasattr(found, "ctype"):
        hint = suggestion(path, [*known, "demand", "objective"])
        raise InputError(
            f"the model has no active constraint or mutable parameter '{path}': {hint}"
        )
    if found.ctype is pyo.Var and not found.is_indexed() and Variables(m).is_toll(found):
        return found
    rows = (
        (found.values() if found.is_indexed() else [found]) if found.ctype is pyo.Constraint else ()
    )
    for part in rows:
        if sum(getattr(side, "is_potentially_variable", bool)() for side in part.expr.args) > 1:
            raise InputError(
                f"{part} has variables on both sides, so it has no one limit to vary: state the "
                "number as a mutable Param, and vary that"
            )
    if found.ctype not in kinds or not getattr(found.parent_component(), "mutable", True):
        raise InputError(f"{path} is neither a constraint nor a mutable parameter")
    return found


def apply(study: Study, name: str, value: Any) -> None:
    if name == "demand":
        return study.change_demand(value)
    found, scaled = component(study, name), name.endswith(SCALE)
    if found.ctype is pyo.Var:
        return _give(study.model, found, checked(value), scaled)
    for part in found.values() if found.is_indexed() else [found]:
        if part.ctype is pyo.Param:
            part.set_value(checked(value) * (pyo.value(part) if scaled else 1))
            continue
        lower, body, upper = limits(part)
        if lower != upper and np.isfinite([lower, upper]).all() and not scaled:
            # A range keeps its lower end.
            part.set_value((lower, body, checked(value)))
        else:
            low, high = (
                checked(value) * (s if scaled else 1) if np.isfinite(s) else None
                for s in (lower, upper)
            )
            part.set_value((low, body, high))


def _give(m: Any, toll: Any, value: float, scaled: bool) -> None:
    """Make a toll a given one, in place of any value that the model has for it."""
    value *= (
        float(fixed_tolls(read_policy(Variables(m)))[Variables(m).point(toll)]) if scaled else 1
    )
    toll.unfix()
    for family in declared(m.policy, GivenTolls):
        for row in family.values():
            if any(variable is toll for variable in variables_in(row.body)):
                row.deactivate()
    m.policy.add_component(
        unique_component_name(m.policy, "swept"), GivenTolls([1], rule={1: toll == value})
    )


def solve_point(job: bytes, point: Point, earlier: bytes | None) -> tuple[dict[str, Any], bytes]:
    """Runs in a worker: the point's summary, and a warm start for its neighbour."""
    with using_pyomo():
        study, options = cloudpickle.loads(job)
        for name, value in point.items():
            if name == "objective":
                options["objective"] = value
            else:
                apply(study, name, value)
        warm_start = False if earlier is None else Result(cloudpickle.loads(earlier))
        result = study.solve(**options, warm_start=warm_start, progress=False)
    answer = answer_of(result)
    found = {
        f"{GOAL}{name}": own
        for name, own in zip(answer.goals.names, answer.goal_values, strict=True)
    }
    found |= _gains(answer) if answer.is_finished else {}
    summary = result.summary | found | {"rounds": len(answer.history)}
    return plain(summary), cloudpickle.dumps(answer)


def _gains(answer: Answer) -> dict[str, float]:
    """Against the base: all that travellers gain, that with all they pay, and each class's."""

    def by_class(case: Answer) -> Sums:
        base = base_of(case)
        spent = case.spending.stacked(base.spending.times(-1.0)).only("transfers")
        return spent.stacked(gains(base, case).only("gain")).aggregate("class")

    found = expected(answer, by_class)
    each = dict(zip(found.labels["class"].tolist(), found["gain"], strict=True))
    surplus, paid = found["gain"].sum(), found["transfers"].sum()
    whole = {"consumer_surplus_change": surplus, "welfare_change": surplus + paid}
    return whole | {f"{GAIN}{name}": gain for name, gain in each.items() if name}


def pickled(job: Any) -> bytes:
    """Pickling recurses in C, so deep expressions need a thread with a larger stack."""
    with using_pyomo(), ThreadPoolExecutor(1) as pool:
        usual = threading.stack_size(PICKLING_STACK)
        try:
            done = pool.submit(cloudpickle.dumps, job)
        finally:
            threading.stack_size(usual)
        try:
            return bytes(done.result())
        except (TypeError, PicklingError) as error:
            raise InputError(
                f"the study or an option cannot be sent to a worker: {error}"
            ) from error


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
