"""Phase I and Phase II of 5.2.4, on one toll model: a point of P ∩ T, and then the best one."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData

from tollset.errors import ModelError
from tollset.models.base import active
from tollset.models.expressions import linear_terms, magnitude, variables_in
from tollset.models.objectives import BoothCount
from tollset.models.sites import Expression
from tollset.notes import Note, Stop, note
from tollset.solvers.backends.adapter import Outcome
from tollset.solvers.backends.factory import Automatic
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.objectives import (
    Findings,
    Reference,
    Score,
    TollObjective,
    Unbounded,
    default_objective,
)
from tollset.solvers.problem.policy import Policy
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.tolls.booths import BoothSearch, limit_booths
from tollset.solvers.tolls.cutting import CuttingPlanes, Snapshot, no_worse_than
from tollset.solvers.tolls.model import MultiplierDecomposition, TollModel, within_bounds
from tollset.solvers.tolls.objectives import StatedObjective, state_objective


@dataclass(frozen=True)
class Tolls:
    """What the second stage `found`, if it was not stopped first, and what it was asked for.

    `is_freed` if the policy admits no tolls that are tied to the goals as in the `decomposition`.
    """

    found: Snapshot | None
    findings: Findings = field(default_factory=Findings)
    policy: Policy | None = None
    objectives: Sequence[TollObjective] = ()
    decomposition: MultiplierDecomposition | None = None
    is_freed: bool = False

    def but(self, **findings: Any) -> Self:
        return replace(self, findings=replace(self.findings, **findings))


@contextmanager
def with_objective(stage: TollModel, given: TollObjective) -> Iterator[StatedObjective]:
    """Meanwhile the model has one more objective, and it is active."""
    stated = state_objective(stage, given)
    stated.activate()
    try:
        yield stated
    finally:
        stage.model.del_component(stated.block)


def phase_one(search: CuttingPlanes) -> Outcome:
    """A point of P ∩ T: the first stage's tolls if they are permitted, or else the nearest."""
    stage, solution = search.stage, search.stage.solution
    if solution.needs_cycles:
        return Outcome("infeasible")
    stage.load_reference()
    cycles = solution.supernetwork.finder.cycles(search.rows.separator.cost + solution.toll_cost)
    if solution.chargeable and not cycles and _is_feasible(stage):
        return Outcome("optimal", has_solution=True)
    with with_objective(stage, Reference.MULTIPLIERS):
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


def phase_two(search: CuttingPlanes, priorities: list[StatedObjective]) -> Tolls:
    """From a point of P ∩ T, the best for each objective in turn, keeping the earlier ones."""
    best, stage = search.snapshot(), search.stage
    scores, notes = list[Score](), list[Note]()
    with ExitStack() as undo:
        held = stage.add("earlier_objectives", pyo.ConstraintList())
        undo.callback(stage.model.del_component, held)
        for stated in priorities:
            undo.callback(_rest, stated)
            stated.activate()
            best, score = _optimise(search, stated, best, notes)
            scores.append(score)
            best.restore()
            stated.objective.deactivate()
            if stated is not priorities[-1] and np.isfinite(score.value):
                held.add(no_worse_than(stated.objective, score.value))
    return Tolls(best).but(scores=tuple(scores), notes=tuple(notes))


def _rest(stated: StatedObjective) -> None:
    stated.objective.activate()
    stated.deactivate()
    if isinstance(stated.block, BoothCount):
        stated.block.noise.setub(1)


def _optimise(
    search: CuttingPlanes, stated: StatedObjective, known: Snapshot, notes: list[Note]
) -> tuple[Snapshot, Score]:
    """The best tolls for one objective, with its value and any bound on it."""
    stage = search.stage
    monitor = search.monitor
    block = stated.block
    sense = int(stated.objective.sense)
    stand_in = limit_booths(stage, block, known.toll) if isinstance(block, BoothCount) else None
    if stand_in:
        notes.append(note("booth_bound", bound=stand_in))
    incumbent = _value_at(search, stated, known)
    choice = stage.toll or stage.own_variables or stage.is_edited or incumbent is None
    if not choice or (stated.is_reference and incumbent == 0):
        outcome, search.bound = Outcome("optimal", has_solution=True), incumbent
    elif isinstance(block, BoothCount) and stage.toll:
        # Thousands of small linear programs are too many for a solver that starts afresh each time.
        quick = search.solver if _nonlinear_rows(stage) else Automatic()
        outcome = BoothSearch(search, CuttingPlanes(search.rows, quick, monitor), block).run()
    else:
        outcome = search.optimise("phase II", incumbent)
    if outcome.status == "unbounded":
        if stated.given is not default_objective or incumbent is None:
            raise Unbounded
        notes.append(note("revenue_unbounded"))
        return known, Score(incumbent, sense)
    value = np.nan if incumbent is None else incumbent
    if outcome.has_solution:
        # The value is that of the tolls that are returned, which are without the solver's rounding.
        stage.load_tolls(stage.tolls())
        if outcome.status == "optimal" or not sense * search.value() > sense * value:
            known, value = search.snapshot(), search.value()
    size = (
        magnitude(stated.objective.expr, lambda v: v.value or 0, lambda _: 0)
        if np.isfinite(value)
        else 0
    )
    convex = _is_convex(stage, stated.objective)
    score = Score(value, sense, search.bound if convex else None, size)
    if not convex:
        notes.append(note("tolls_not_convex"))
    elif not score.is_closed(stage.solution.accuracy):
        reasons = {"optimal": Stop.SOLVER_GAP, "stopped": monitor.stop_reason()}
        notes.append(note("not_proven", reason=reasons.get(outcome.status, Stop.LOST_ACCURACY)))
    if (
        isinstance(stated.given, Reference)
        and value > stage.solution.state.scales.zero_toll(stage.solution.accuracy).max()
    ):
        notes.append(note("reference_ruled_out", objective=stated.given.value))
    return known, replace(score, bound=None) if stand_in else score


def _value_at(search: CuttingPlanes, stated: StatedObjective, known: Snapshot) -> float | None:
    """A bound from tolls that are known to be valid (footnote 7), if they settle the objective."""
    known.restore()
    if hasattr(stated.block, "complete"):
        stated.block.complete()
    elif active(stated.block, pyo.Var) or active(stated.block, pyo.Constraint):
        return None
    return value if np.isfinite(value := search.value()) else None


def _nonlinear_rows(stage: TollModel) -> list[tuple[float, Expression, float]]:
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


def _is_convex(stage: TollModel, objective: ObjectiveData) -> bool:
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
        for toll, sign in zip(
            stage.toll, stage.decomposition.never_negative[stage.points], strict=True
        )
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
