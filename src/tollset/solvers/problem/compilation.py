"""A study's model, read once into the problem that a solve works on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.var import VarData

from tollset.models.base import Model, active
from tollset.models.copying import in_effect
from tollset.models.declarations import acted_costs, cover_all_sites
from tollset.models.expressions import rebuilt, variables_in
from tollset.network.supernetwork.cases import on_supply
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Supply
from tollset.solvers.problem.components import Variables, bounds, require_interval
from tollset.solvers.problem.costs import Anchor, TravelCosts
from tollset.solvers.problem.objectives import (
    LeadersObjective,
    Named,
    TollObjective,
    asks_for_leader,
    read_leaders_objective,
    read_toll_objectives,
)
from tollset.solvers.problem.policy import Policy, Values, read_policy
from tollset.solvers.problem.reading import (
    FlowProblem,
    goal_rows,
    goal_variables,
    read_costs,
    read_flow_problem,
    read_goals,
    read_queues,
)
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.varied import with_standing_tolls


@dataclass(frozen=True, eq=False)
class Decisions:
    """The variables that a search chooses beside the tolls, and what depends on them.

    The first `acting` are those of the actions and the policy. The others only serve a goal, a rule
    or the objective. `costs` and `goals` take the loads, and then these variables.
    """

    variables: list[VarData]
    acting: int
    costs: TravelCosts
    goals: SideConstraints


@dataclass(frozen=True, eq=False)
class Problem:
    """What a model states at one moment.

    Attributes:
        flows: the costs and goals, with any actions at rest at their present values.
        objectives: those of the second stage, unless the model is a `leader`'s.
        resting: the actions' present values, by name.
        probability: that of its case.
    """

    flows: FlowProblem
    queues: SideConstraints
    policy: Policy
    objectives: list[TollObjective]
    leader: LeadersObjective | None
    resting: Values
    probability: float = 1.0

    @property
    def model(self) -> Model:
        return self.policy.variables.model

    @property
    def supernetwork(self) -> Supernetwork:
        return self.flows.costs.supernetwork

    def anchored_as(self, other: Anchor) -> "Problem":
        return replace(self, flows=replace(self.flows, costs=self.flows.costs.anchored_as(other)))

    def calibrated(self, anchor: Anchor, today: Equilibrium | None) -> "Problem":
        """With these choices. The flows `today`, which calibrated them, are often its base too."""
        problem, elastic = self.anchored_as(anchor), self.supernetwork.travellers.elastic
        anchor = problem.flows.costs.anchor
        has_reference = elastic and elastic.reference_cost is not None
        if (
            not today
            or has_reference
            or anchor.usual
            or (anchor.queues if anchor.base else self.queues)
        ):
            return problem
        return replace(problem, policy=replace(self.policy, base=today))

    @property
    def base(self) -> Equilibrium:
        """The equilibrium that gains and caps on costs are measured from. See `with_base`."""
        assert self.policy.base is not None
        return self.policy.base

    @property
    def has_gains(self) -> bool:
        """Whether its summary has the changes in surplus and welfare."""
        travellers, named = self.supernetwork.travellers, self.leader and self.leader.named
        return (
            bool(travellers.elastic or travellers.today or travellers.base)
            or named is Named.WELFARE
        )

    @cached_property
    def decisions(self) -> Decisions:
        """Read only if a search asks for them."""
        policy, variables, model = self.policy, self.policy.variables, self.model
        with in_effect(model, variables.supernetwork):
            rows = goal_rows(variables, model.goals)
            acting = ComponentSet(
                v for b in (model.actions, model.policy) for v in _declared_in(variables, b)
            )
            bodies = [self.leader.expression if self.leader else 0, *(r.body for r in policy.rules)]
            used = (v for body in bodies for v in variables_in(body) if variables.is_of_goals(v))
            of_goals = goal_variables(variables, [row.body for row in rows])
            chosen = list(ComponentSet([*acting, *of_goals, *used]))
            for variable in chosen:
                require_interval(variable)
            costs, goals = read_costs(variables, chosen), read_goals(variables, rows, chosen)
        return Decisions(chosen, len(acting), costs, goals)


def has_actions(model: Model) -> bool:
    """Whether the model has actions or queues, which only a leader's problem can honour."""
    variables = Variables(model)
    acts = any(not v.fixed and variables.is_own(v) for v in active(model.actions, pyo.Var))
    constrained = any(active(block, pyo.Constraint) for block in (model.actions, model.queues))
    return acts or constrained or bool(acted_costs(model))


def compile_problem(
    model: Model,
    supernetwork: Supernetwork,
    objective: Any = None,
    optimise: bool = True,
    free: bool = False,
) -> Problem:
    """`supernetwork` extends the model's own, or is a case's. An evaluation does not `optimise`."""
    cover_all_sites(model)
    variables, leader, objectives = Variables(model, supernetwork=supernetwork), None, []
    if optimise and (has_actions(model) or asks_for_leader(objective)):
        leader = read_leaders_objective(model, objective)
    elif optimise:
        objectives = read_toll_objectives(model, objective)
    with in_effect(model, supernetwork) as has_other_costs:
        policy = read_policy(variables)
        if has_other_costs:
            # Written out, the rules keep the costs t(f, p) once the model has its own again.
            rules = [r._replace(body=rebuilt(r.body, lambda _: None)) for r in policy.rules]
            policy = replace(policy, rules=rules)
        with _at_rest(variables, bool(leader) or not optimise) as resting:
            flows, queues = read_flow_problem(variables, model.goals), read_queues(variables)
    flows = replace(flows, costs=replace(flows.costs, anchor=_anchor(model, flows.costs)))
    flows, policy = with_standing_tolls(flows, policy, bool(leader), free)
    return Problem(flows, queues, policy, objectives, leader, resting)


def _anchor(model: Model, costs: TravelCosts) -> Anchor:
    """The base, not yet calibrated: without a variant's changes, and without any action."""
    s, travellers = costs.supernetwork, costs.supernetwork.travellers
    source = model.base_study.model if travellers.base else model

    def without_actions(supply: Supply | None) -> tuple[TravelCosts, SideConstraints]:
        variables = Variables(source, supernetwork=on_supply(s, supply) if supply else s)
        with in_effect(source, variables.supernetwork), _at_rest(variables, True, initial=True):
            return read_costs(variables), read_queues(variables)

    anchor = Anchor()
    if travellers.base or active(model.actions, pyo.Var):
        anchor = Anchor("", *without_actions(travellers.base))
    if travellers.usual and not costs.is_anchored:
        anchor = replace(anchor, usual=without_actions(travellers.usual)[0])
    if travellers.responds or travellers.generates_routes:
        anchor = replace(anchor, mark=(anchor.usual or anchor.base or costs).mark)
    return anchor


@contextmanager
def _at_rest(variables: Variables, policy_too: bool, initial: bool = False) -> Iterator[Values]:
    """Meanwhile the actions are fixed at their present or `initial` values, given by name."""
    model = variables.model
    actions = _declared_in(variables, model.actions)
    held = active(model.actions, pyo.Var) if initial else actions
    held = held + _declared_in(variables, model.policy) * policy_too
    before = [(v, v.value, v.fixed) for v in held if variables.is_own(v)]
    try:
        for variable, value, _ in before:
            variable.unfix()
            # Pyomo has no public way to what a variable was initialised with.
            if initial and (rule := variable.parent_component()._rule_init):  # noqa: SLF001
                value = pyo.value(rule(variable.parent_block(), variable.index()))
            variable.fix(float(np.clip(value or 0, *bounds(variable))), skip_validation=True)
        yield {action.name: action.value for action in actions}
    finally:
        for variable, value, was_fixed in before:
            variable.fixed = was_fixed
            variable.set_value(value, skip_validation=True)


def _declared_in(variables: Variables, block: Model) -> list[VarData]:
    return [v for v in active(block, pyo.Var) if variables.is_own(v) and not v.fixed]
