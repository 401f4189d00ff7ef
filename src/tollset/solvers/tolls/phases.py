"""Phase I and Phase II of 5.2.4, on one toll model: a point of P ∩ T, and then the best one."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import active
from tollset.models.expressions import magnitude, variables_in
from tollset.models.objectives import BoothCount
from tollset.solvers.backends.adapter import Outcome
from tollset.solvers.backends.factory import Automatic
from tollset.solvers.backends.presolve import linear_terms
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.tolls import objectives as aims
from tollset.solvers.tolls.booths import BoothSearch, limit_booths
from tollset.solvers.tolls.cutting import Candidate, CuttingPlanes, no_worse_than
from tollset.solvers.tolls.model import TollModel, within_bounds
from tollset.solvers.tolls.objectives import Aim
from tollset.solvers.tolls.policy import Policy


@dataclass(frozen=True)
class Tolls:
    """What the second stage found; nothing if it was stopped first.

    Attributes:
        values: each objective's value. The bounds are on the first.
        shortfall: the excess cost that the tolls leave f*, if P ∩ T was shown to be empty.
        policy: the rules that the tolls must keep. If `kept_at_goal_flow` is false, no tolls keep
            those that depend on flows at f*, and these keep only the others.
        blame, least, conflict: give, on demand, the least easing of the rules, the least permitted
            tolls, and the rules that cannot hold together at f*.
        wary: gives the nearest tolls under which no cycle pays even on empty roads.
    """

    found: Candidate | None
    values: list[float] = field(default_factory=list)
    lower_bound: float | None = None
    upper_bound: float | None = None
    proven: bool = False
    shortfall: float | None = None
    policy: Policy | None = None
    kept_at_goal_flow: bool = True
    blame: Callable[[], dict[str, float]] = dict
    least: Callable[[], Candidate | None] = lambda: None
    conflict: Callable[[], str] = str
    wary: Callable[[], "Tolls | None"] = lambda: None


@contextmanager
def aiming(stage: TollModel, level: Any) -> Iterator[Aim]:
    """Meanwhile the model has one more objective, and it is active."""
    aim = aims.state(stage, level)
    aim.activate()
    try:
        yield aim
    finally:
        stage.model.del_component(aim.block)


def phase_one(search: CuttingPlanes) -> Outcome:
    """A point of P ∩ T: the first stage's tolls if they are permitted, or else the nearest."""
    stage, at = search.stage, search.stage.at
    if at.needs_circling:
        return Outcome("infeasible")
    stage.load_reference()
    cycles = at.finder.cycles(search.rows.separator.cost + at.toll_cost)
    if at.chargeable and not cycles and _is_feasible(stage):
        return Outcome("optimal", has_solution=True)
    with aiming(stage, "multipliers"):
        return search.optimise("phase I")


def _is_feasible(stage: TollModel) -> bool:
    """Whether the variables keep the rules as they stand. Only a solver can tell for some."""
    if stage.own_variables or stage.caps or stage.is_edited:
        return False
    if any(within_bounds(toll) != toll.value for toll in stage.toll):
        return False
    for row in active(stage.model.policy, pyo.Constraint):
        lower, body, upper = limits(row)
        value = pyo.value(body, exception=False)
        if not isinstance(value, int | float):
            return False
        if not abs(value - min(max(value, lower), upper)) <= SOLVER * magnitude(
            body, pyo.value, lambda _: 0
        ):
            return False
    return True


def phase_two(search: CuttingPlanes, levels: list[Aim]) -> Tolls:
    """From a point of P ∩ T, the best for each objective in turn, keeping the earlier ones."""
    best, stage = search.candidate(), search.stage
    values: list[float] = []
    sides: list[float | None] = [None, None]
    proven = True
    with ExitStack() as undo:
        held = stage.add("earlier_objectives", pyo.ConstraintList())
        undo.callback(stage.model.del_component, held)
        for aim in levels:
            undo.callback(_rest, aim)
            aim.activate()
            best, value, is_proven = _optimise(search, aim, best)
            if not values:
                sides = [search.bound, value][:: int(aim.objective.sense)]
            values.append(value)
            proven &= is_proven
            best.restore()
            aim.objective.deactivate()
            if aim is not levels[-1] and np.isfinite(value):
                held.add(no_worse_than(aim.objective, value))
    return Tolls(best, values, sides[0], sides[1], proven)


def _rest(aim: Aim) -> None:
    aim.objective.activate()
    aim.deactivate()
    if isinstance(aim.block, BoothCount):
        aim.block.noise.setub(1)


def _optimise(search: CuttingPlanes, aim: Aim, known: Candidate) -> tuple[Candidate, float, bool]:
    """The best tolls for one objective, its value, and whether they are proven best."""
    stage, monitor, block = search.stage, search.monitor, aim.block
    stand_in = limit_booths(stage, block, known.toll) if isinstance(block, BoothCount) else None
    if stand_in:
        monitor.note(
            f"Counting booths needs bounds on tolls, so {stand_in:.4g} stood in for the missing "
            "ones. Give bounds of your own for a proof."
        )
    incumbent = _value_at(search, aim, known)
    choice = stage.toll or stage.own_variables or stage.is_edited or incumbent is None
    if not choice or (aim.is_reference and incumbent == 0):
        outcome, search.bound = Outcome("optimal", has_solution=True), incumbent
    elif isinstance(block, BoothCount) and stage.toll:
        # Thousands of small linear programs are too many for a solver that starts afresh each time.
        quick = search.solver if _nonlinear_rows(stage) else Automatic()
        outcome = BoothSearch(search, CuttingPlanes(search.rows, quick, monitor), block).run()
    else:
        outcome = search.optimise("phase II", incumbent)
    if outcome.status == "unbounded":
        return _unbounded(search, aim, known, incumbent)

    sense, value = int(aim.objective.sense), incumbent
    if outcome.has_solution:
        found = search.value()
        if outcome.status == "optimal" or value is None or not sense * found > sense * value:
            known, value = search.candidate(), found
    if value is None:
        value = np.nan
    convex = _is_convex(stage, aim.objective)
    size = (
        magnitude(aim.objective.expr, lambda v: v.value or 0, lambda _: 0)
        if np.isfinite(value)
        else 0
    )
    closed = (
        search.bound is not None
        and sense * (value - search.bound) <= stage.at.accuracy.violation * size
    )
    if not convex:
        monitor.note(
            "The toll problem is not shown to be convex, so the tolls may be best only locally."
        )
    elif not closed:
        ending = {
            "optimal": "the solver stopped at a gap of its own",
            "stopped": monitor.stop_reason,
        }
        reason = ending.get(outcome.status, "the solver lost accuracy")
        monitor.note(f"The tolls are valid but not proven best: {reason}.")
    if not convex or stand_in or search.bound is None:
        search.bound = None
    else:
        search.bound = sense * min(sense * search.bound, sense * value)
    if aim.is_reference and value > stage.at.scales.zero_toll(stage.at.accuracy).max():
        monitor.note(f"The policy rules out the {aim.level} tolls; these are the nearest.")
    return known, value, closed and search.bound is not None


def _unbounded(
    search: CuttingPlanes, aim: Aim, known: Candidate, incumbent: float | None
) -> tuple[Candidate, float, bool]:
    if aim.level is not aims.default_objective or incumbent is None:
        raise ModelError(
            "the toll objective is unbounded: tolls can grow without end and still do as much "
            "for the goals. Give bounds on tolls (max, and min for subsidies)"
        )
    search.bound = None
    search.monitor.note(
        "Revenue has no least value, because subsidies can grow without end. These are the "
        "multiplier tolls, or the nearest permitted. To choose, give bounds or an objective."
    )
    return known, incumbent, False


def _value_at(search: CuttingPlanes, aim: Aim, known: Candidate) -> float | None:
    """A bound from tolls that are known to be valid (footnote 7), if they settle the objective."""
    known.restore()
    if hasattr(aim.block, "complete"):
        aim.block.complete()
    elif active(aim.block, pyo.Var) or active(aim.block, pyo.Constraint):
        return None
    return value if np.isfinite(value := search.value()) else None


def _nonlinear_rows(stage: TollModel) -> list[tuple[float, Any, float]]:
    """The rows of T are linear, and too many to look at for nothing."""
    m = stage.model
    blocks = [
        m,
        *(b for b in m.component_data_objects(pyo.Block, active=True) if b is not m.toll_set),
    ]
    rows = (
        r
        for b in blocks
        for r in b.component_data_objects(pyo.Constraint, True, descend_into=False)
    )
    own = (
        r
        for c in m.toll_set.component_objects(pyo.Constraint, True)
        if not stage.is_of_toll_set(c)
        for r in c.values()
        if r.active
    )
    return [row for row in map(limits, (*rows, *own)) if linear_terms(row[1]) is None]


def _is_convex(stage: TollModel, objective: Any) -> bool:
    rows = _nonlinear_rows(stage)
    if linear_terms(objective.expr) is None:
        rows.append((-np.inf, int(objective.sense) * objective.expr, 0))
    if not rows:
        return True
    lower, bodies, upper = zip(*rows, strict=True)
    variables = list(
        {id(v): v for body in bodies for v in variables_in(body) if not v.fixed}.values()
    )
    column = {id(variable): j for j, variable in enumerate(variables)}
    least, most = np.array([bounds(variable) for variable in variables], float).reshape(-1, 2).T
    signed = {
        id(toll)
        for toll, sign in zip(stage.toll, stage.tie.never_negative[stage.points], strict=True)
        if sign
    }
    is_signed = np.array([id(v) in signed for v in variables], bool)
    box = np.asarray(np.where(is_signed, np.maximum(least, 0), least), float), most
    try:
        functions = Functions(
            (("", body) for body in bodies), len(variables), lambda v: column.get(id(v))
        )
    except ModelError:
        return False
    return not unproven(functions, np.array(lower), np.array(upper), box).any()
