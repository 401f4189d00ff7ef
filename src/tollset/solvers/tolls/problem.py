"""[TOP] for one f*: its model, the rows that are added to it, and the driver that solves it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, ModelError, listing, suggestion
from tollset.models.base import active
from tollset.models.expressions import variables_in
from tollset.notes import note
from tollset.solvers.backends.adapter import Adapter
from tollset.solvers.backends.factory import adapter
from tollset.solvers.backends.presolve import presolved
from tollset.solvers.problem.findings import Findings
from tollset.solvers.problem.objectives import (
    Reference,
    Score,
    TollObjective,
    Unbounded,
    default_objective,
    is_expression,
)
from tollset.solvers.problem.policy import Policy
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime.clock import OutOfTime
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.cutting import CuttingPlanes, Snapshot
from tollset.solvers.tolls.model import MultiplierDecomposition, TollModel
from tollset.solvers.tolls.objectives import StatedObjective, state_objective
from tollset.solvers.tolls.phases import Tolls, phase_one, phase_two
from tollset.solvers.tolls.rows import Aggregate, Differences, Literal, Rows
from tollset.solvers.tolls.separation import Separator
from tollset.solvers.tolls.shortfall import Diagnosis

FORMS: dict[str, type[Rows]] = {"differences": Differences, "literal": Literal}


def best_tolls(
    solution: SideConstrainedEquilibrium,
    policy: Policy,
    priorities: list[TollObjective],
    solver: Any,
    monitor: Monitor,
    free: bool,
    aggregate: bool,
) -> Tolls:
    """Solve [TOP]. A plain assignment has nothing to choose or to keep, and needs no model."""
    plain = not (len(solution.goals) or solution.problem.optimum or free or policy.families)
    if (
        plain
        and solution.problem.standing is None
        and len(priorities) == 1
        and priorities[0] is default_objective
    ):
        none = Snapshot(np.zeros_like(solution.toll), solution.multipliers, {}, [])
        return Tolls(none, Findings((Score(0.0, 1, 0.0),)), policy)
    try:
        return SecondStage(solution, policy, priorities, free, aggregate=aggregate).solve(
            solver, monitor
        )
    except OutOfTime:
        return Tolls(None)


class SecondStage:
    """At rest, the model's one active objective is the first of the `priorities`."""

    def __init__(
        self,
        solution: SideConstrainedEquilibrium,
        policy: Policy,
        priorities: list[TollObjective],
        free: bool = False,
        form: str = "differences",
        aggregate: bool = False,
    ) -> None:
        if form not in FORMS:
            raise InputError(f"there is no form '{form}': {suggestion(form, FORMS)}")
        if aggregate and form == "literal":
            raise InputError("the literal form has a row for each route, and no aggregate cuts")
        if not solution.marginal and any(v is Reference.MARGINAL_COST for v in priorities):
            raise ModelError(
                "marginal-cost tolls need the system optimum on all links, and with classes, "
                "tolls by class without exemptions"
            )
        self.solution = solution
        self.policy = policy
        decomposition = MultiplierDecomposition.of(solution)
        self.stage = TollModel(
            solution, policy, decomposition.freed(solution, policy) if free else decomposition
        )
        self.rows = (Aggregate if aggregate else FORMS[form])(self.stage, Separator(solution))
        self.objectives = [state_objective(self.stage, given) for given in priorities]
        for stated in self.objectives[:1]:
            stated.activate()

    @contextmanager
    def searching(self, solver: Adapter, monitor: Monitor) -> Iterator[CuttingPlanes]:
        """Meanwhile no objective is active, and rows on one variable are its bounds."""
        resting = active(self.stage.model, pyo.Objective)
        before = [
            next((a for a in self.objectives if a.objective is o), StatedObjective(o, o))
            for o in resting
        ]
        for stated in before:
            stated.deactivate()
        try:
            with presolved(self.stage.model, self.rows.is_generated):
                yield CuttingPlanes(self.rows, solver, monitor)
        finally:
            for stated in before:
                stated.activate()

    def solve(self, solver: Any, monitor: Monitor) -> Tolls:
        priorities, make = self.priorities(), partial(adapter, solver)
        diagnosis = Diagnosis(
            self.rows.separator, self.policy, self.stage.decomposition, make, monitor
        )
        constant = bool(self.stage.toll) and any(
            is_expression(stated.given) and not self._can_vary(stated) for stated in priorities
        )
        with self.searching(make(), monitor) as search:
            outcome = phase_one(search)
            tolls = phase_two(search, priorities) if outcome.has_solution else Tolls(None)
        if not outcome.has_solution and not outcome.stopped:
            tolls = diagnosis.nearest_permitted([stated.given for stated in priorities])
            if tolls.found is not None:
                self.stage.load(tolls.found.toll, tolls.found.multipliers, tolls.found.auxiliary)
        notes = [note("constant_objective")] * constant + list(tolls.findings.notes)
        return replace(tolls.but(notes=tuple(notes)), policy=self.policy)

    def quietly(self, monitor: Monitor) -> Snapshot | None:
        """The best point of P ∩ T if there is one, without a record or a diagnosis."""
        with suppress(Unbounded), monitor.muted(), self.searching(adapter(None), monitor) as search:
            if phase_one(search).has_solution:
                return phase_two(search, self.objectives).found
        return None

    def _can_vary(self, stated: StatedObjective) -> bool:
        return any(v is not self.stage.zero for v in variables_in(stated.objective.expr))

    def priorities(self) -> list[StatedObjective]:
        """The objectives as they were given, unless a modeller has put others in their place."""
        found = active(self.stage.model, pyo.Objective)
        if not found:
            raise ModelError("the toll problem has no active objective")
        if len(found) == 1 and found[0] is self.objectives[0].objective:
            return self.objectives
        if any(objective is self.objectives[0].objective for objective in found):
            raise ModelError(
                f"{listing(found)} are all active: deactivate those that are not meant"
            )
        return [
            next((a for a in self.objectives if a.objective is o), StatedObjective(o, o))
            for o in found
        ]
