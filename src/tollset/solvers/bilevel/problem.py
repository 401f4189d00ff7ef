"""Read the leader's problem (3.3) from a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, ModelError, listing
from tollset.models import leader
from tollset.models.base import Model
from tollset.network.arrays import Floats, Ints
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.reading import (
    active,
    bounds,
    limits,
    read_costs,
    read_goals,
    require_known_components,
)
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.variables import Variables
from tollset.solvers.tolls.policy import (
    Rule,
    as_levels,
    cost_cap_blocks,
    read_rules,
    stated_objectives,
)


@dataclass(frozen=True, eq=False)
class LeaderProblem:
    """Functions take the loads, then the actions, then all tolls. `lower` and `upper` bound the
    last two; the leader chooses the `free` ones. φ is the `named` objective, if any, plus `extra`.
    """

    costs: TravelCosts
    goals: SideConstraints
    queues: SideConstraints
    rules: SideConstraints
    named: str | None
    extra: Functions
    names: list[str]
    initial: Floats
    lower: Floats
    upper: Floats

    @property
    def free(self) -> Ints:
        return np.flatnonzero(self.lower < self.upper)


def _leads(level: Any) -> bool:
    return isinstance(level, leader.LeaderObjective) or (
        isinstance(level, str) and level in leader.NAMED
    )


def is_leader_problem(model: Model, objective: Any) -> bool:
    acts = any(not variable.fixed for variable in active(model.actions, pyo.Var))
    constrained = any(active(block, pyo.Constraint) for block in (model.actions, model.queues))
    return acts or constrained or any(map(_leads, as_levels(objective)))


def read_leader_problem(model: Model, objective: Any) -> LeaderProblem:
    require_known_components(model)
    if blocks := cost_cap_blocks(model):
        raise ModelError(f"{blocks[0]} cannot be part of a leader's problem")
    variables, loads = Variables(model), model.supernetwork.graph.load_count
    actions = [
        v for block in (model.actions, model.policy) for v in active(block, pyo.Var) if not v.fixed
    ]
    if discrete := [action for action in actions if not action.is_continuous()]:
        raise ModelError(f"{discrete[0]} is not continuous, but a leader's actions must be")
    position, size = {id(v): loads + j for j, v in enumerate(actions)}, loads + len(actions)

    def in_costs(variable: Any) -> Any:
        return position.get(id(variable)) or variables.load_or_constant(variable)

    def anywhere(variable: Any) -> Any:
        point = variables.point(variable)
        return in_costs(variable) if point is None else size + point

    points = model.supernetwork.toll_points
    named, expression = _objective(model, objective)
    extra = Functions([("the objective", expression)], size + len(points), anywhere)
    stated = read_rules(model) + [
        Rule(row, *limits(row)) for row in active(model.actions, pyo.Constraint)
    ]
    functions = Functions(((rule.owner, rule.body) for rule in stated), extra.size, anywhere)
    lower, upper = (
        np.array([bounds(v)[side] for v in actions] + [fill] * len(points))
        for side, fill in enumerate((-np.inf, np.inf))
    )
    general = _narrow(functions, stated, loads, lower, upper)

    # Beside other actions, tolls take part only if the model speaks of them.
    spoken_of = functions.jacobian(None)[:, size:].nnz or extra.jacobian(None)[:, size:].nnz
    tolled = (points.link >= 0) & bool(spoken_of or not actions)
    toll_lower, toll_upper = lower[len(actions) :], upper[len(actions) :]
    toll_lower[np.isinf(toll_lower)] = 0
    toll_upper[~tolled & np.isinf(toll_upper)] = 0
    if (lower > upper).any():
        raise ModelError("the policy permits no tolls at all: its bounds cross")
    queues = read_goals(model, model.queues)
    if queues.functions.nonlinear.any() or np.isfinite(queues.lower).any():
        raise ModelError("queues enforce only linear upper limits on flows")
    initial = np.clip([v.value or 0 for v in actions] + [0] * len(points), lower, upper)
    return LeaderProblem(
        costs=replace(read_costs(model, size, in_costs), actions=initial[: len(actions)]),
        goals=read_goals(model, model.goals),
        queues=queues,
        rules=_rules([stated[i] for i in general], extra.size, anywhere),
        named=named,
        extra=extra,
        names=[action.name for action in actions],
        initial=initial,
        lower=lower,
        upper=upper,
    )


def _objective(model: Model, objective: Any) -> tuple[str | None, Any]:
    over_flows = active(model.goals, pyo.Objective)
    stated = stated_objectives(model)
    level, *others = (stated or ["min_total_cost"]) if objective is None else as_levels(objective)
    if others or any(o is not level for o in stated):
        raise ModelError(
            "a leader's problem takes one objective: deactivate or leave out the others"
        )
    if over_flows and not (
        isinstance(level, str)
        and level in leader.NAMED[:2]
        and hasattr(over_flows[0].parent_block(), "links")
    ):
        raise ModelError(f"{over_flows[0]} cannot be a goal of a leader's problem: deactivate it")
    if isinstance(level, leader.LeaderObjective):
        return None, level.expression
    if hasattr(level, "is_expression_type"):
        return None, int(level.sense) * level.expr if hasattr(level, "sense") else level
    if not _leads(level):
        raise InputError(
            f"with actions or queues, the objective is an expression or {listing(leader.NAMED)}"
        )
    expenses = [e for e in active(model.actions, pyo.Expression) if e.local_name == "expense"]
    return level, sum(expenses)


def _narrow(
    functions: Functions, rules: list[Rule], loads: int, lower: Floats, upper: Floats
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
        (low, high) = sorted((side - constant[i]) / weights[0] for side in (rule.lower, rule.upper))
        lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    return general


def _rules(rules: list[Rule], size: int, column: Any) -> SideConstraints:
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
