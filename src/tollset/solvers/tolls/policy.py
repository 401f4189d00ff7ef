"""Read the set P and the toll objectives from a modeller's Pyomo model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from tollset.errors import InputError, ModelError, suggestion
from tollset.models import objectives
from tollset.models.base import Model
from tollset.network.arrays import Floats
from tollset.solvers.equilibrium.assignment import Assigner, Start
from tollset.solvers.equilibrium.side_constrained import SideConstrainedEquilibrium
from tollset.solvers.problem.reading import active, bounds, limits
from tollset.solvers.problem.variables import TOLLS, Variables

# These two are the tolls that the first stage found, or the nearest that the policy permits.
REFERENCE_TOLLS = ("multipliers", "marginal_cost")
# How closely a rule must hold, relative to the numbers in it.
HELD = 1e-6


@dataclass(frozen=True)
class Rule:
    """lower <= body <= upper, in the variables of the modeller's model."""

    owner: Any
    lower: float
    body: Any
    upper: float

    @property
    def family(self) -> str:
        return self.owner.parent_component().name


@dataclass(frozen=True)
class CostCap:
    """No OD pair may cost more than its entry in `limit`."""

    owner: Any
    limit: Any


@dataclass(frozen=True)
class Policy:
    model: Model
    rules: list[Rule]
    caps: list[CostCap]

    @property
    def families(self) -> list[str]:
        names = [rule.family for rule in self.rules] + [cap.owner.name for cap in self.caps]
        return list(dict.fromkeys(names))

    def only(self, families: Sequence[str]) -> "Policy":
        rules = [rule for rule in self.rules if rule.family in families]
        return Policy(self.model, rules, [c for c in self.caps if c.owner.name in families])


def read_policy(model: Model, at: SideConstrainedEquilibrium, assigner: Assigner) -> Policy:
    caps, costs = [], at.problem.costs
    if blocks := cost_cap_blocks(model):
        if costs.choices:
            raise ModelError(f"{blocks[0]} needs fixed demand and Wardrop's route choice")
        untolled = assigner.untolled(costs, Start(at.supernetwork, at.routes))
        before = untolled.finder.search(costs.cost(untolled.flow)).least
        caps = [CostCap(b, (1 + b.ratio.value) * before + b.amount.value) for b in blocks]
    return Policy(model, read_rules(model), caps)


def read_rules(model: Model) -> list[Rule]:
    rules = [Rule(row, *limits(row)) for row in active(model.policy, pyo.Constraint)]
    for toll in Variables(model).declared(TOLLS):
        if not toll.is_continuous():
            raise ModelError(f"{toll} is not continuous: tie it to an integer variable in policy")
        low, high = bounds(toll)
        if low > -np.inf or high < np.inf:
            rules.append(Rule(toll, low, toll, high))
    return rules


def cost_cap_blocks(model: Model) -> list[Any]:
    blocks = [b for b in active(model, pyo.Block) if hasattr(b, "caps_cost_increase")]
    inside = set(map(id, active(model.policy, pyo.Block)))
    if strays := [block for block in blocks if id(block) not in inside]:
        raise ModelError(f"{strays[0]} limits tolls: move it to model.policy")
    return blocks


def stated_objectives(model: Model) -> list[Any]:
    """The model's active objectives, other than those over flows in `goals`."""
    over_flows = set(map(id, active(model.goals, pyo.Objective)))
    return [o for o in active(model, pyo.Objective) if id(o) not in over_flows]


def as_levels(objective: Any) -> list[Any]:
    return list(objective) if isinstance(objective, list | tuple) else [objective]


def read_objectives(model: Model, chosen: Any) -> list[Any]:
    """The objectives in order of priority: those chosen, else the model's own, else least revenue.

    Each is a name in REFERENCE_TOLLS, a function that builds a block, or a Pyomo objective.
    """
    stated = stated_objectives(model)
    if chosen is None:
        return stated or [objectives.min_revenue]
    levels = as_levels(chosen)
    if not levels:
        raise InputError("the list of objectives is empty")
    if unused := [o for o in stated if not any(o is level for level in levels)]:
        raise ModelError(f"{unused[0]} is active but not among the objectives: deactivate it")
    has_optimum = bool(active(model.goals, pyo.Objective))
    return [_objective(level, has_optimum) for level in levels]


def _objective(level: Any, has_optimum: bool) -> Any:
    if not isinstance(level, str):
        if not callable(level):
            raise InputError(f"{level!r} is no objective: give a name or a Pyomo expression")
        return level
    if level == "marginal_cost" and not has_optimum:
        raise ModelError("marginal-cost tolls achieve the system optimum: add it as a goal")
    if level in REFERENCE_TOLLS:
        return level
    if level not in objectives.NAMED:
        names = [*objectives.NAMED, *REFERENCE_TOLLS]
        raise InputError(f"there is no objective '{level}': {suggestion(level, names)}")
    return objectives.NAMED[level]


def broken_rules(
    policy: Policy, at: SideConstrainedEquilibrium, toll: Floats, extras: Mapping[str, float | None]
) -> list[str]:
    """The rules that these tolls break, judged on the modeller's own expressions."""
    variables, broken = Variables(policy.model), []

    def number(variable: Any) -> float:
        if (point := variables.point(variable)) is not None:
            return float(toll[point])
        if (load := variables.load(variable)) is not None:
            return float(sum(weight * at.flow[j] for j, weight in load.items()))
        return float((variable.value if variable.fixed else extras.get(variable.name)) or 0)

    for rule in policy.rules:
        numbers = {id(variable): number(variable) for variable in identify_variables(rule.body)}
        value = numbers.get(id(rule.body))
        if value is None:
            value = pyo.value(
                replace_expressions(rule.body, numbers, remove_named_expressions=True)
            )
        # A sum of tolls times flows is as large as its terms, even where they cancel.
        size = max(1, abs(value), sum(map(abs, numbers.values())))
        if not rule.lower - HELD * size <= value <= rule.upper + HELD * size:
            broken.append(str(rule.owner))
    if policy.caps:
        price = at.problem.costs.cost(at.flow) + at.supernetwork.toll_points.charge @ toll
        least = at.supernetwork.finder().search(price).least
        broken += [
            str(c.owner) for c in policy.caps if (least > c.limit + HELD * (1 + abs(c.limit))).any()
        ]
    return broken
