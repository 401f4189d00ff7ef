"""The points of a sweep: their order, and what each does to a study."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import cloudpickle
import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, suggestion
from tollset.io.output.archive import supernetwork_parts
from tollset.io.output.writers import plain
from tollset.models.arguments import checked
from tollset.models.base import active, edited_costs
from tollset.result import Result, answer_of
from tollset.solvers.problem.components import limits
from tollset.study import Study, defaults_of

Point = dict[str, Any]
SCALE = ":scale"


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
    """The mutable parameter or the constraint that a name stands for."""
    path, m = name.removesuffix(SCALE), study.model
    kinds = pyo.Constraint, pyo.Param
    known = {
        c.name.replace("'", ""): c
        for c in m.component_objects(kinds, active=True)
        if getattr(c, "mutable", True)
    }
    found = known.get(path) if path in known else m.find_component(path) if "[" in path else None
    if found is None:
        hint = suggestion(path, [*known, "demand", "objective"])
        raise InputError(
            f"the model has no active constraint or mutable parameter '{path}': {hint}"
        )
    return found


def apply(study: Study, name: str, value: Any) -> None:
    if name == "demand":
        return study.change_demand(value)
    found, scaled = component(study, name), name.endswith(SCALE)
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


def solve_point(job: bytes, point: Point, earlier: bytes | None) -> tuple[dict[str, Any], bytes]:
    """Runs in a worker: the point's summary, and a warm start for its neighbour."""
    study, options = cloudpickle.loads(job)
    for name, value in point.items():
        if name == "objective":
            options["objective"] = value
        else:
            apply(study, name, value)
    warm_start = False if earlier is None else Result(cloudpickle.loads(earlier))
    result = study.solve(**options, warm_start=warm_start, progress=False)
    return plain(result.summary | {"rounds": len(answer_of(result).history)}), cloudpickle.dumps(
        answer_of(result)
    )


def fingerprint(study: Study, options: Mapping[str, Any]) -> str:
    """Changes whenever the points would have other answers. Limits on time do not count."""
    m, digest = study.model, hashlib.sha256()
    document, arrays = supernetwork_parts(m.supernetwork)
    del document["network"]["notes"]
    for array in arrays.values():
        digest.update(np.ascontiguousarray(array).tobytes())
    settings = vars(defaults_of(study)) | dict(options) | {"time_limit": None}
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
    parts += [m.cost[m.network.link_ids[a]].expr for a in edited_costs(m)]
    parts += [e.expr for e in active(m, pyo.Expression) if e.parent_component() is not m.cost]
    parts += [(v.bounds, v.fixed and v.value, v.is_continuous()) for v in active(m, pyo.Var)]
    parts += [pyo.value(p) for p in active(m, pyo.Param) if hasattr(p, "set_value")]
    parts += [(goal.name, pyo.value(weight)) for goal, weight in m.weight.items()]
    digest.update(_described(parts).encode())
    return digest.hexdigest()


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
