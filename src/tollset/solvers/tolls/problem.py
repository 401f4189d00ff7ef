"""[TOP] for one f*: its model, the rows that are added to it, and the driver that solves it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, ModelError, listing, suggestion
from tollset.models.base import active, is_within
from tollset.models.declarations import CostIncrease, declared
from tollset.models.expressions import leaves, variables_in
from tollset.models.objectives import BoothCount
from tollset.solvers.backends.adapter import Adapter
from tollset.solvers.backends.factory import adapter
from tollset.solvers.backends.presolve import presolved
from tollset.solvers.problem.components import limits, require_interval, require_known_kinds
from tollset.solvers.problem.reading import Row
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.problem.variables import Variables
from tollset.solvers.runtime.monitor import Monitor, OutOfTime
from tollset.solvers.tolls import objectives as aims
from tollset.solvers.tolls.booths import limit_booths
from tollset.solvers.tolls.cutting import Candidate, CuttingPlanes
from tollset.solvers.tolls.model import Tie, TollModel
from tollset.solvers.tolls.objectives import Aim
from tollset.solvers.tolls.phases import Tolls, phase_one, phase_two
from tollset.solvers.tolls.policy import Policy, toll_bounds
from tollset.solvers.tolls.rows import Aggregate, Differences, Literal, Rows
from tollset.solvers.tolls.separation import Separator
from tollset.solvers.tolls.shortfall import Diagnosis

FORMS: dict[str, type[Rows]] = {"differences": Differences, "literal": Literal}


def best_tolls(
    at: SideConstrainedEquilibrium,
    policy: Policy,
    levels: list[Any],
    solver: Any,
    monitor: Monitor,
    free: bool,
    aggregate: bool,
) -> Tolls:
    """Solve [TOP]. A plain assignment has nothing to choose or to keep, and needs no model."""
    plain = not (len(at.goals) or at.problem.optimum or free or policy.families)
    if plain and len(levels) == 1 and levels[0] is aims.default_objective:
        none = Candidate(np.zeros_like(at.toll), at.multipliers, {}, [])
        return Tolls(none, [0.0], 0.0, 0.0, proven=True, policy=policy)
    try:
        return SecondStage(at, policy, levels, free, aggregate=aggregate).solve(solver, monitor)
    except OutOfTime:
        return Tolls(None)


class SecondStage:
    """At rest, the model's one active objective is the first of the `levels`."""

    def __init__(
        self,
        at: SideConstrainedEquilibrium,
        policy: Policy,
        levels: list[Any],
        free: bool = False,
        form: str = "differences",
        aggregate: bool = False,
    ) -> None:
        if form not in FORMS:
            raise InputError(f"there is no form '{form}': {suggestion(form, FORMS)}")
        if aggregate and form == "literal":
            raise InputError("the literal form has a row for each route, and no aggregate cuts")
        if not at.marginal and any(isinstance(v, str) and v == "marginal_cost" for v in levels):
            raise ModelError(
                "marginal-cost tolls need the system optimum on all links, and with classes, "
                "tolls by class without exemptions"
            )
        self.at, self.policy, tie = at, policy, Tie.of(at)
        self.stage = TollModel(at, policy, tie.freed(at, policy) if free else tie)
        self.rows = (Aggregate if aggregate else FORMS[form])(self.stage, Separator(at))
        self.aims = [aims.state(self.stage, level) for level in levels]
        for aim in self.aims[:1]:
            aim.activate()

    @contextmanager
    def searching(self, solver: Adapter, monitor: Monitor) -> Iterator[CuttingPlanes]:
        """Meanwhile no objective is active, and rows on one variable are its bounds."""
        resting = active(self.stage.model, pyo.Objective)
        stated = [next((a for a in self.aims if a.objective is o), Aim(o, o)) for o in resting]
        for aim in stated:
            aim.deactivate()
        try:
            with presolved(self.stage.model, self.rows.is_generated):
                yield CuttingPlanes(self.rows, solver, monitor)
        finally:
            for aim in stated:
                aim.activate()

    def solve(self, solver: Any, monitor: Monitor) -> Tolls:
        levels, make = self.levels(), partial(adapter, solver)
        diagnosis = Diagnosis(self.rows.separator, self.policy, self.stage.tie, make, monitor)
        for aim in levels:
            if aims.is_expression(aim.level) and self.stage.toll and not self._can_vary(aim):
                monitor.note(
                    "An objective is the same for all tolls, since flows are fixed at f*. To "
                    "choose flows, put it in model.goals or give it to leader.minimise."
                )
        with self.searching(make(), monitor) as search:
            outcome = phase_one(search)
            tolls = phase_two(search, levels) if outcome.has_solution else Tolls(None)
        if not outcome.has_solution and not outcome.stopped:
            tolls = diagnosis.nearest_permitted([aim.level for aim in levels])
            if tolls.found is not None:
                self.stage.load(tolls.found.toll, tolls.found.multipliers, tolls.found.own)
        return replace(tolls, policy=self.policy, least=diagnosis.least_tolls)

    def _can_vary(self, aim: Aim) -> bool:
        return any(v is not self.stage.zero for v in variables_in(aim.objective.expr))

    def levels(self) -> list[Aim]:
        """The objectives as they were given, unless a modeller has put others in their place."""
        found = active(self.stage.model, pyo.Objective)
        if not found:
            raise ModelError("the toll problem has no active objective")
        if len(found) == 1 and found[0] is self.aims[0].objective:
            return self.aims
        if any(objective is self.aims[0].objective for objective in found):
            raise ModelError(
                f"{listing(found)} are all active: deactivate those that are not meant"
            )
        return [next((a for a in self.aims if a.objective is o), Aim(o, o)) for o in found]


class OpenSecondStage(SecondStage):
    """The same, with a model that a modeller edits between calls. `reread` takes in the edits."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        stage, self._stated = self.stage, self.policy
        stage.is_edited, self._first_tie = True, stage.tie
        self._as_made = {id(row): (row, row.expr) for row in active(stage.model, pyo.Constraint)}
        self._originals = {
            id(twin): rule for twin, rule in zip(stage.twins, self.policy.rules, strict=True)
        }
        self._caps = self._cap_limits()
        stage.load_reference()
        self._limit_booths()

    def reread(self) -> bool:
        """Says whether the generated rows had to be written anew."""
        stage, m = self.stage, self.stage.model
        require_known_kinds(m)
        stage.caps = declared(m, CostIncrease)
        before, caps = stage.tie.tollable, self._cap_limits()
        stage.retie(self._tie())
        if stale := caps != self._caps or (before != stage.tie.tollable).any():
            self._caps = caps
            self.rows.restart()
        if (before != stage.tie.tollable).any():
            self.aims = [self._restated(aim) for aim in self.aims]
        self.policy = stage.policy = self._policy()
        self._limit_booths()
        return bool(stale)

    def _cap_limits(self) -> list[tuple[int, float, float]]:
        return [(id(c), pyo.value(c.ratio), pyo.value(c.amount)) for c in self.stage.caps]

    def _holds(self, family: Any, name: Any) -> bool:
        """Whether a row that was made here is still there, active and as it was."""
        if family.parent_block() is None or name not in family:
            return False
        row = family[name]
        return id(row) in self._active and self._as_made.get(id(row), (row, None))[1] is row.expr

    def _tie(self) -> Tie:
        stage, first, block = self.stage, self._first_tie, self.stage.model.toll_set
        self._active = set(map(id, active(stage.model, pyo.Constraint)))
        decomposition, complementarity, sign = stage.tie_families
        untied, may_subsidise = first.untied.copy(), first.may_subsidise.copy()
        for j, (name, toll, *_) in stage.by_point.items():
            untied[j] |= not (
                self._holds(decomposition, name)
                or (toll.fixed and toll.value == 0 and not stage.touched[j])
            )
            may_subsidise[j] |= untied[j] and not self._holds(stage.no_subsidy, name)
        goals = list(block.multiplier)
        slack = np.array([self._holds(complementarity, goal) for goal in goals], bool)
        unsigned = np.array([not self._holds(sign, goal) for goal in goals], bool)
        return Tie(
            first.gradient,
            untied,
            slack,
            first.at_lower | unsigned,
            first.at_upper | unsigned,
            may_subsidise,
        )

    def _restated(self, aim: Aim) -> Aim:
        """A block that a function built for other tolls is built again."""
        if aim.block is None or aims.is_expression(aim.level):
            return aim
        was_active = aim.block.active and aim.objective.active
        self.stage.model.del_component(aim.block)
        aim = aims.state(self.stage, aim.level)
        if was_active:
            aim.activate()
        return aim

    def _policy(self) -> Policy:
        """Every active row that is not of T or of an objective is a rule."""
        stage, m, stated = self.stage, self.stage.model, self._stated
        blocks = [aim.block for aim in self.aims if aim.block is not None]
        rules, originals = [], []
        for row in active(m, pyo.Constraint):
            as_made = self._as_made.get(id(row), (row, None))[1] is row.expr
            if (
                (stage.is_of_toll_set(row) and as_made)
                or self.rows.is_generated(row)
                or is_within(row, *blocks)
            ):
                continue
            if as_made and row.parent_component() is stage.no_subsidy:
                continue
            # The study's own statement of a rule knows how it depends on the flows.
            original = self._originals.get(id(row)) if as_made else None
            if (
                original
                and stated.uses_flows(original)
                and all(leaf.is_variable_type() for leaf in leaves(row.expr))
            ):
                originals.append(original)
            else:
                rules.append(Row(row, *limits(row)))
        rules += toll_bounds(stage.toll)
        for j, (_, toll, *_) in stage.by_point.items():
            if not stage.tie.tollable[j] and (toll.has_lb() or toll.has_ub()):
                low = -np.inf if toll.lb is None else toll.lb
                rules.append(Row(toll, low, toll, np.inf if toll.ub is None else toll.ub))
        variables = Variables(stated.variables.model, m)
        for variable in (v for rule in rules for v in variables_in(rule.body)):
            if variable.model() is not m:
                raise ModelError(f"{variable} belongs to another model: use the problem's own")
            if variables.is_own(variable) and not variable.fixed and variable is not stage.zero:
                require_interval(variable)
                stage.own_variables.setdefault(variable.name, variable)
        return Policy(variables, rules + originals, stage.caps, stated.untolled)

    def _limit_booths(self) -> None:
        """So that a solver of the modeller's own finds the big M in place."""
        if blocks := [aim.block for aim in self.aims if isinstance(aim.block, BoothCount)]:
            values = [(v, v.value) for v in active(self.stage.model, pyo.Var)]
            with presolved(self.stage.model, lambda row: is_within(row, *blocks)):
                for block in blocks:
                    limit_booths(self.stage, block, self.at.toll)
            for variable, value in values:
                variable.set_value(value, skip_validation=True)

    def present_tolls(self, monitor: Monitor) -> Tolls:
        """The model's values as they stand. Nothing is known of how good they are."""
        stage = self.stage
        search = CuttingPlanes(self.rows, adapter(None), monitor)
        values = [search.value()] if len(active(stage.model, pyo.Objective)) == 1 else []
        defaults = [
            Row(row, *limits(row))
            for row in active(stage.model.policy, pyo.Constraint)
            if row.parent_component() is stage.no_subsidy
        ]
        policy = replace(self.policy, rules=self.policy.rules + defaults)
        diagnosis = Diagnosis(
            self.rows.separator, self.policy, stage.tie, partial(adapter, None), monitor
        )
        return Tolls(search.candidate(), values, policy=policy, least=diagnosis.least_tolls)
