"""Digests of a study, which tell whether the points in a journal are its own."""

import functools
import hashlib
import json
import sys
from collections.abc import Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.component import Component

from tollset.io.output.archive import case_parts, supernetwork_parts
from tollset.io.output.writers import plain
from tollset.models.base import DayTotal, active, edited_costs
from tollset.models.declarations import Optimum, PairFlows, TollLimits, TollSum
from tollset.models.sites import periods_of
from tollset.network.roads import barred_to
from tollset.study import Study, cases_of, defaults_of

# How far the functions that an objective calls, and the data that they use, are followed.
DEPTH = 8


def fingerprint(study: Study, options: Mapping[str, Any]) -> str:
    """Of the network, the model and the options. Limits on time do not count."""
    m, digest = study.model, hashlib.sha256()
    document, arrays = supernetwork_parts(m.supernetwork)
    for key in "notes", "details", "uses":
        del document["network"][key]
    for own in document["classes"]:
        for key in own.keys() & {"parent", "sigma", "number", "count"}:
            del own[key]
    for array in (array for name, array in arrays.items() if ".shapes." not in name):
        digest.update(np.ascontiguousarray(array).tobytes())
    settings = _settings(study, options)
    parts: list[Any] = [
        json.dumps(plain(document)),
        m.supernetwork.travellers.elastic,
        _described(settings),
    ]
    parts += [
        (c.name, c.expr, getattr(c, "sense", 0))
        for kind in (pyo.Constraint, pyo.Objective)
        for c in active(m, kind)
    ]
    parts += [cost.expr for cost in edited_costs(m).values()]
    costs = ComponentSet(block.cost for block in periods_of(m))
    own = (e for e in active(m, pyo.Expression) if not isinstance(e.parent_component(), DayTotal))
    parts += [e.expr for e in own if e.parent_component() not in costs]
    parts += [(v.bounds, v.fixed and v.value, v.is_continuous()) for v in active(m, pyo.Var)]
    parts += [pyo.value(p) for p in active(m, pyo.Param) if hasattr(p, "set_value")]
    parts += [(goal.name, pyo.value(weight)) for goal, weight in m.weight.items()]
    barred = (barred_to(m.network, c.name) for c in m.supernetwork.travellers.classes)
    parts += filter(any, barred)
    for case in cases_of(study):
        stored, arrays = case_parts(case)
        parts += [
            json.dumps(plain(stored)),
            *(np.ascontiguousarray(a).tobytes() for a in arrays.values()),
        ]
    digest.update(_described(parts).encode())
    return digest.hexdigest()


def _settings(study: Study, options: Mapping[str, Any]) -> dict[str, Any]:
    """`search` counts only where it is off, so that a journal from before it existed is known."""
    settings = vars(defaults_of(study)) | dict(options) | {"time_limit": None}
    del settings["executor"]
    return {name: value for name, value in settings.items() if name != "search" or not value}


def _described(thing: Any) -> str:
    """Text without memory addresses."""
    if isinstance(thing, Mapping):
        return _described(list(thing.items()))
    if isinstance(thing, list | tuple):
        return f"[{','.join(map(_described, thing))}]"
    if hasattr(thing, "__closure__"):
        return _described(
            [thing.__qualname__, [cell.cell_contents for cell in thing.__closure__ or ()]]
        )
    if hasattr(thing, "__dataclass_fields__"):
        return _described(vars(thing))
    return type(thing).__name__ if " at 0x" in str(thing) else str(thing)


def details(study: Study, options: Mapping[str, Any]) -> str:
    """Of what else can change an answer: the code of objectives, and what components declare."""
    m, settings = study.model, _settings(study, options)
    parts: list[Any] = [
        _in_full(settings, DEPTH),
        _in_full(m.supernetwork.travellers.elastic, DEPTH),
    ]
    parts += [(c.name, _kind(c)) for c in m.component_objects(active=True)]
    parts += [list(block.links) for block in active(m, pyo.Block) if isinstance(block, Optimum)]
    parts += [(v.value, str(v.domain)) for v in active(m, pyo.Var)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _kind(component: Component) -> str:
    """A rule on all sites or routes says no more than its rows, and counts as a plain one."""
    if isinstance(component, TollLimits | TollSum | PairFlows):
        return "IndexedConstraint" if component.is_indexed() else "ScalarConstraint"
    return type(component).__name__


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
    return (
        _described(thing) if isinstance(thing, str | bytes | int | float) else type(thing).__name__
    )


def _names(code: CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, CodeType))
    return set(code.co_names).union(*inner)


def _is_installed(function: FunctionType) -> bool:
    """A library's own code is not followed."""
    package = (function.__module__ or "").partition(".")[0]
    known = package == "tollset" or package in sys.stdlib_module_names
    return known or "site-packages" in function.__code__.co_filename
