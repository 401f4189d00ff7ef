"""The points of a sweep: their order, and what each does to a study."""

import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from math import prod
from pickle import PicklingError
from typing import Any

import cloudpickle
import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name

from tollset.analysis.trips import gains
from tollset.errors import InputError, suggestion
from tollset.io.output.writers import plain
from tollset.models.arguments import checked
from tollset.models.declarations import GivenTolls, declared
from tollset.models.expressions import variables_in
from tollset.network.sums import Sums
from tollset.result import Result, answer_of
from tollset.solvers.cases import base_of, expected
from tollset.solvers.certify.answer import Answer
from tollset.solvers.problem.components import Variables, limits
from tollset.solvers.problem.policy import fixed_tolls, read_policy
from tollset.solvers.runtime import using_pyomo
from tollset.study import Study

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
    known = {
        c.name.replace("'", ""): c
        for c in m.component_objects(kinds, active=True)
        if getattr(c, "mutable", True)
    }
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
