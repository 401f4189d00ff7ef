"""A study's model, read once into the problem that a solve works on, with its objectives."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from tollset.errors import InputError, ModelError, listing, suggestion
from tollset.models import leader, objectives
from tollset.models.base import Expression, Model, active, is_within
from tollset.models.copying import in_effect
from tollset.models.declarations import (
    Expense,
    SystemOptimum,
    acted_costs,
    cover_all_sites,
    declared,
)
from tollset.models.expressions import rebuilt, variables_in
from tollset.network.supernetwork.cases import on_supply
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Supply
from tollset.notes import Note, note
from tollset.solvers.problem.components import Variables, bounds, require_interval
from tollset.solvers.problem.costs import Anchor, TravelCosts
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
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.problem.varied import with_standing_tolls

Method = Literal["stages", "leader", "given"]


class Reference(Enum):
    """The tolls that the first stage found, or the nearest that the policy permits."""

    MULTIPLIERS = "multipliers"
    MARGINAL_COST = "marginal_cost"


class Named(Enum):
    """A leader's objectives, which are judged at the flows that the tolls produce."""

    TOTAL_COST = "min_total_cost"
    WELFARE = "max_welfare"
    GOAL_VIOLATION = "min_goal_violation"
    OPERATOR_REVENUE = "max_operator_revenue"


# A function of the tolls, in which flows stand for f*. Several in a list are lexicographic.
TollObjective: TypeAlias = Reference | Callable[[Model], Any] | ObjectiveData | Expression


@dataclass(frozen=True, eq=False)
class LeadersObjective:
    """A `named` one with the `expression` of the actions' expenses, or else any expression."""

    named: Named | None
    expression: Expression
    sense: int = 1
    notes: tuple[Note, ...] = ()


def default_objective(model: Model) -> Model:
    """Least revenue, where the user named no objective."""
    return objectives.min_revenue(model)


def is_revenue(objective: TollObjective) -> bool:
    named = default_objective, objectives.min_revenue, objectives.max_revenue
    return any(objective is function for function in named)


def stated_objectives(model: Model) -> list[ObjectiveData]:
    """The model's active objectives, other than those over flows in `goals`."""
    return [o for o in active(model, pyo.Objective) if not is_within(o, model.goals)]


def is_expression(objective: Any) -> bool:
    return getattr(objective, "is_numeric_type", bool)() and not objective.is_indexed()


def asks_for_leader(chosen: Any) -> bool:
    return any(
        isinstance(one, leader.LeaderObjective) or (isinstance(one, str) and one in leader.NAMED)
        for one in _as_list(chosen)
    )


def _as_list(chosen: Any) -> list[Any]:
    return list(chosen) if isinstance(chosen, list | tuple) else [chosen]


def read_toll_objectives(model: Model, chosen: Any) -> list[TollObjective]:
    """In order of priority: those chosen, else the model's own, else least revenue."""
    stated = stated_objectives(model)
    if chosen is None:
        return stated or [default_objective]
    if not (given := _as_list(chosen)):
        raise InputError("the list of objectives is empty")
    if unused := [o for o in stated if not any(o is one for one in given)]:
        raise ModelError(f"{unused[0]} is active but not among the objectives: deactivate it")
    found = list(map(_toll_objective, given))
    if any(one is Reference.MARGINAL_COST for one in found) and not active(
        model.goals, pyo.Objective
    ):
        raise ModelError("marginal-cost tolls achieve the system optimum: add it as a goal")
    return found


def _toll_objective(given: Any) -> TollObjective:
    if not isinstance(given, str):
        if not (is_expression(given) if hasattr(given, "is_expression_type") else callable(given)):
            raise InputError(f"{given} is no objective: give a name or one Pyomo expression")
        return given
    known: dict[str, TollObjective] = objectives.NAMED | {one.value: one for one in Reference}
    if given in leader.NAMED:
        raise InputError(f"{given} is a leader's objective, which only study.solve takes")
    if given not in known:
        hint = suggestion(given, [*known, *leader.NAMED])
        raise InputError(f"there is no objective '{given}': {hint}")
    return known[given]


def read_leaders_objective(model: Model, chosen: Any) -> LeadersObjective:
    stated, notes = stated_objectives(model), list[Note]()
    given = (stated or [Named.TOTAL_COST.value]) if chosen is None else _as_list(chosen)
    first = given[0] if given else None
    own = first.expression if isinstance(first, leader.LeaderObjective) else first
    if len(given) != 1 or any(o is not own for o in stated):
        raise ModelError(
            "a leader's problem takes one objective: deactivate or leave out the others"
        )
    named = Named(first) if isinstance(first, str) and first in leader.NAMED else None
    for goal in active(model.goals, pyo.Objective):
        block = goal.parent_block()
        if not isinstance(block, SystemOptimum) or named not in (Named.TOTAL_COST, Named.WELFARE):
            raise ModelError(f"{goal} cannot be a goal of a leader's problem: deactivate it")
        notes.append(note("optimum_set_aside", block=block))
    if named is not None:
        return LeadersObjective(named, sum(declared(model.actions, Expense)), notes=tuple(notes))
    if own is first and not is_expression(first):
        raise InputError(
            f"with actions or queues, the objective is an expression or {listing(leader.NAMED)}"
        )
    if isinstance(own, ObjectiveData):
        return LeadersObjective(None, own.expr, int(own.sense))
    return LeadersObjective(None, own)


class Unbounded(ModelError):
    def __init__(self) -> None:
        super().__init__(
            "the toll objective is unbounded: tolls can grow without end and still do as much "
            "for the goals. Give bounds on tolls (max, and min for subsidies)"
        )

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Unbounded, ()


@dataclass(frozen=True)
class Score:
    """An objective's value, its sense (1 to minimise), and any bound on the best value.

    `size` is that of the objective's terms, against which the two are compared.
    """

    value: float
    sense: int = 1
    bound: float | None = None
    size: float = 0.0

    def is_closed(self, accuracy: Accuracy) -> bool:
        """Whether the bound shows that no value is better."""
        room = accuracy.violation * self.size
        return self.bound is not None and abs(self.value - self.bound) <= room

    def valid_bound(self, accuracy: Accuracy) -> float | None:
        """A bound that the value passes by more than rounding is wrong, and proves nothing."""
        if self.bound is None or self.sense * self.bound <= self.sense * self.value:
            return self.bound
        return self.value if self.is_closed(accuracy) else None


@dataclass(frozen=True)
class Findings:
    """The toll stage and the search both report in this form.

    Attributes:
        method: whether the tolls come from the stages and their search, a leader, or were given.
        scores: each objective's value, and any bound on it.
        shortfall: the least excess cost that permitted tolls leave f*, if P ∩ T is empty.
        blame: the least easing of the rules that would let tolls reproduce f*.
        exhausted: the method has ended without finding tolls that miss the goals less.
        impossible: it is proven that no permitted tolls meet the goals.
        searched: the tolls were judged at their real flows, so the bounds cover all tolls. Those of
            the toll stage cover only the tolls that reproduce f*.
        figures: further ones, for the summary.
    """

    method: Method = "stages"
    scores: tuple[Score, ...] = ()
    shortfall: float | None = None
    blame: Mapping[str, float] = field(default_factory=dict)
    exhausted: bool = False
    impossible: bool = False
    searched: bool = False
    figures: Mapping[str, float | None] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=(*self.notes, *notes))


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
        has_queues = anchor.queues if anchor.base else self.queues
        if not today or has_reference or anchor.usual or has_queues:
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
