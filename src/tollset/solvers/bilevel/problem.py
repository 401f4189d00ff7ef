"""Read the leader's problem (3.3) from a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, ModelError, listing
from tollset.models import leader
from tollset.models.base import Model, active
from tollset.models.declarations import (
    CapacityFactor,
    CostIncrease,
    Expense,
    ExtraCost,
    Sites,
    SystemOptimum,
    acted_costs,
    actions_applied,
    declared,
)
from tollset.models.expressions import variables_in
from tollset.models.potentials import travel_cost
from tollset.models.sites import toll_points
from tollset.network.arrays import Flags, Floats, Ints
from tollset.solvers.bilevel.preference import Preference
from tollset.solvers.problem import released_names
from tollset.solvers.problem.components import bounds, require_interval
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.reading import (
    Row,
    constraint_rows,
    goal_rows,
    goal_variables,
    read_costs,
    read_goals,
    read_queues,
)
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.problem.variables import Variables
from tollset.solvers.tolls.objectives import as_levels, is_expression, stated_objectives
from tollset.solvers.tolls.policy import toll_bounds

# Cost limits are held in at most this many rows, each for the worst of a share of the OD pairs.
COST_ROWS = 16


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on the decision, and the `binding` rules, which those bounds do not imply."""

    lower: Floats
    upper: Floats
    binding: Flags

    @property
    def free(self) -> Ints:
        return np.flatnonzero(self.lower < self.upper)


@dataclass(frozen=True, eq=False)
class LeaderProblem:
    """`rules` and `extra` take the loads, then the actions, then all tolls; `goals` the first two.

    The goals' own variables count as actions. `lower` and `upper` bound actions and tolls, and the
    leader chooses the `free` ones. φ is the `named` objective, if any, plus `extra`; `sense` times
    φ is the objective as the user stated it. `system_cost` is at the initial actions.

    Attributes:
        stated: the expression of `extra`, or None where φ has no relaxation.
        integer, acts: which variables are whole numbers, and which the travellers or φ can feel.
        site_choices: the variables of each block of `Sites`, and how often its own rows use them.
        caps: the policy's `CostIncrease` blocks, and `cost_limit` their limit on each pair's cost.
        preference: objectives that rank the responses in place of φ, which then only guides.
    """

    costs: TravelCosts
    goals: SideConstraints
    queues: SideConstraints
    rules: SideConstraints
    named: str | None
    extra: Functions
    stated: Any
    sense: int
    system_cost: Functions
    names: list[str]
    initial: Floats
    lower: Floats
    upper: Floats
    unit: Floats
    integer: Flags
    acts: Flags
    site_choices: list[tuple[Ints, int]]
    caps: list[Any]
    notes: list[str]
    cost_limit: Floats | None = None
    preference: Preference | None = None

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper, np.ones(len(self.rules), bool))

    @property
    def holds_goals(self) -> bool:
        return self.named != "min_goal_violation" and len(self.goals) > 0


def _leads(level: Any) -> bool:
    return isinstance(level, leader.LeaderObjective) or (
        isinstance(level, str) and level in leader.NAMED
    )


def is_leader_problem(model: Model, objective: Any) -> bool:
    variables = Variables(model)
    acts = any(not v.fixed and variables.is_own(v) for v in active(model.actions, pyo.Var))
    constrained = any(active(block, pyo.Constraint) for block in (model.actions, model.queues))
    changes = any(declared(model.actions, kind) for kind in (CapacityFactor, ExtraCost))
    return acts or constrained or changes or any(map(_leads, as_levels(objective)))


def read_leader_problem(model: Model, objective: Any) -> LeaderProblem:
    with actions_applied(model):
        return _read(model, objective)


def _read(model: Model, objective: Any) -> LeaderProblem:
    variables, loads, notes = Variables(model), model.supernetwork.graph.load_count, list[str]()
    named, expression, sense = _objective(model, objective, notes)
    stated = (
        constraint_rows(model.policy)
        + toll_bounds(variables.tolls())
        + constraint_rows(model.actions)
    )
    goal_statements = goal_rows(model, model.goals)
    declared_here = (v for block in (model.actions, model.policy) for v in active(block, pyo.Var))
    acting = list({id(v): v for v in declared_here if variables.is_own(v) and not v.fixed}.values())
    # Any other variable in the objective, a rule or a goal is chosen along with the actions.
    used = (v for body in [expression, *(row.body for row in stated)] for v in variables_in(body))
    helpers = [*goal_variables(model, goal_statements), *filter(variables.is_of_goals, used)]
    actions = list({id(v): v for v in acting + helpers}.values())
    for action in actions:
        require_interval(action)
    in_costs = variables.columns(actions)
    size = loads + len(actions)
    points = model.supernetwork.toll_points

    def anywhere(variable: Any) -> Any:
        point = variables.point(variable)
        return in_costs(variable) if point is None else size + point

    extra = Functions([("the objective", sense * expression)], size + len(points), anywhere)
    functions = Functions(((rule.owner, rule.body) for rule in stated), extra.size, anywhere)
    lower, upper = (
        np.array([bounds(v)[side] for v in actions] + [fill] * len(points), float)
        for side, fill in enumerate((-np.inf, np.inf))
    )
    general = _narrow(functions, stated, loads, lower, upper)

    # Beside other actions, tolls take part only if the model speaks of them.
    spoken_of = functions.jacobian(None)[:, size:].nnz or extra.jacobian(None)[:, size:].nnz
    tolled = variables.chosen_points() & bool(spoken_of or not (acting or acted_costs(model)))
    toll_lower, toll_upper = lower[len(actions) :], upper[len(actions) :]
    toll_lower[np.isinf(toll_lower)] = 0
    toll_upper[~tolled & np.isinf(toll_upper)] = 0
    whole = np.flatnonzero([not v.is_continuous() for v in actions])
    lower[whole], upper[whole] = np.ceil(lower[whole] - SOLVER), np.floor(upper[whole] + SOLVER)
    if (lower > upper).any():
        raise ModelError("the policy permits no tolls at all: its bounds cross")
    queues = read_queues(model)
    initial = np.clip([v.value or 0 for v in actions] + [0] * len(points), lower, upper)
    at_rest = initial[: len(actions)]
    goals = read_goals(model, goal_statements, actions)
    # An action without bounds moves by its own size, and a goal's variable as the traffic could.
    unit = np.maximum(abs(at_rest), 1)
    if goals.variables:
        trips = model.supernetwork.pairs.loads.mean()
        unit[len(acting) :] = goals.variables.unit[len(acting) :] * trips
        goals = replace(goals, functions=goals.variables.functions, variables=None)
    spent = Functions([("the total cost", travel_cost(model))], size, in_costs)
    costs, place = read_costs(model, actions), {id(v): j for j, v in enumerate(actions)}
    felt = (
        f.jacobian(None)[:, loads:size].sum(axis=0)
        for f in (costs.expressions, extra, goals.functions)
    )
    integer = np.append([not v.is_continuous() for v in actions], np.zeros(len(points))).astype(
        bool
    )
    acts = np.append(sum(felt, np.zeros(len(actions))) > 0, np.ones(len(points), bool))
    site_choices = [
        (sites, len(sites) + len(block.charges) + len(block.pays))
        for block in declared(model.policy, Sites)
        for sites in [np.array([place[id(y)] for y in block.site.values() if not y.fixed], int)]
        if not acts[sites].any() and not functions.nonlinear.any()
    ]
    return LeaderProblem(
        costs=replace(costs, actions=at_rest),
        stated=None if _uses_tolls(variables, expression) else sense * expression,
        integer=integer,
        acts=acts,
        site_choices=site_choices,
        caps=declared(model.policy, CostIncrease),
        goals=goals,
        queues=queues,
        rules=_rules([stated[i] for i in general], extra.size, anywhere),
        named=named,
        extra=extra,
        sense=sense,
        system_cost=spent.with_last_fixed(at_rest),
        names=[action.name for action in actions],
        initial=initial,
        lower=lower,
        upper=upper,
        unit=unit,
        notes=notes,
    )


def _uses_tolls(variables: Variables, expression: Any) -> bool:
    return any(variables.point(v) is not None for v in variables_in(expression))


def revenue(model: Model) -> Any:
    """Σ p_a f_a, over those who pay."""
    return pyo.quicksum(point.toll * point.payers(model) for point in toll_points(model))


def _objective(model: Model, objective: Any, notes: list[str]) -> tuple[str | None, Any, int]:
    """The named objective if there is one, the expression beside it, and its sense."""
    stated = stated_objectives(model)
    levels = (stated or ["min_total_cost"]) if objective is None else as_levels(objective)
    level: Any = levels[0] if levels else None
    own = level.expression if isinstance(level, leader.LeaderObjective) else level
    if len(levels) != 1 or any(o is not own for o in stated):
        raise ModelError(
            "a leader's problem takes one objective: deactivate or leave out the others"
        )
    for goal in active(model.goals, pyo.Objective):
        block = goal.parent_block()
        if not (
            isinstance(block, SystemOptimum)
            and isinstance(level, str)
            and level in leader.NAMED[:2]
        ):
            raise ModelError(f"{goal} cannot be a goal of a leader's problem: deactivate it")
        notes.append(
            f"{block} is not held as a goal: the leader minimises the whole network's cost instead."
        )
    if isinstance(level, leader.LeaderObjective) or is_expression(level):
        return None, own.expr if hasattr(own, "sense") else own, int(getattr(own, "sense", 1))
    if not _leads(level):
        raise InputError(
            f"with actions or queues, the objective is an expression or {listing(leader.NAMED)}"
        )
    expenses = declared(model.actions, Expense) + released_names.expenses(model.actions, notes)
    if level == "max_operator_revenue":
        return None, revenue(model) - sum(expenses), -1
    return level, sum(expenses), 1


def _narrow(
    functions: Functions, rules: list[Row], loads: int, lower: Floats, upper: Floats
) -> list[int]:
    """Turn the rules on one action or toll into its bounds, and return the others."""
    origin, general = np.zeros(functions.size), []
    constant, jacobian = functions.values(origin), functions.jacobian(origin + 1)
    for i, rule in enumerate(rules):
        columns, weights = (
            part[slice(*jacobian.indptr[i : i + 2])] for part in (jacobian.indices, jacobian.data)
        )
        if functions.nonlinear[i] or len(columns) != 1 or columns[0] < loads:
            general.append(i)
            continue
        j = columns[0] - loads
        low, high = sorted((side - constant[i]) / weights[0] for side in (rule.lower, rule.upper))
        lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    return general


def _rules(rules: list[Row], size: int, column: Any) -> SideConstraints:
    functions = Functions(((rule.owner, rule.body) for rule in rules), size, column)
    lower = np.array([rule.lower for rule in rules], float)
    upper = np.array([rule.upper for rule in rules], float)
    limit, ones = np.minimum(abs(lower), abs(upper)), np.ones(len(rules))
    scale = np.maximum(
        np.where(np.isfinite(limit), limit, 0), row_norms(functions.jacobian(np.ones(size)))
    )
    return SideConstraints(
        [str(rule.owner) for rule in rules], functions, lower, upper, ones, scale, ones < 0
    )
