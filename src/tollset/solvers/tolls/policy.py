"""The set P: its rules as a model states them, and whether given tolls keep them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from tollset.errors import ModelError
from tollset.models.base import Model
from tollset.models.declarations import CostIncrease, declared
from tollset.models.expressions import evaluated, magnitude, variables_in
from tollset.network.arrays import Floats
from tollset.solvers.problem.components import blaming, bounds
from tollset.solvers.problem.reading import Row, constraint_rows
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.problem.variables import TOLLS, Variables
from tollset.solvers.tolerances import TOLL_UNIT

Values = Mapping[str, float | None]


@dataclass(frozen=True)
class Policy:
    """Rules from the study's model or a toll problem's, whose `variables` tell tolls from flows.

    `caps` limit each OD pair's cost against `untolled()`, its cost without tolls.
    """

    variables: Variables
    rules: list[Row]
    caps: list[Any]
    untolled: Callable[[], Floats]

    @property
    def families(self) -> list[str]:
        """The rules' containers, such as `policy.ceiling` for all of `policy.ceiling[a]`."""
        owners = [rule.owner for rule in self.rules] + self.caps
        containers = [owner.parent_component() for owner in owners]
        return [container.name for container in {id(c): c for c in containers}.values()]

    def only(self, families: Sequence[str]) -> "Policy":
        names: dict[int, bool] = {}

        def is_kept(owner: Any) -> bool:
            if id(container := owner.parent_component()) not in names:
                names[id(container)] = container.name in families
            return names[id(container)]

        rules = [rule for rule in self.rules if is_kept(rule.owner)]
        return replace(self, rules=rules, caps=list(filter(is_kept, self.caps)))

    def uses_flows(self, rule: Row) -> bool:
        return any(self.variables.load(variable) for variable in variables_in(rule.body))

    def on_tolls_alone(self) -> "Policy":
        """The rules that do not depend on what the flows turn out to be."""
        return replace(self, rules=[r for r in self.rules if not self.uses_flows(r)], caps=[])

    def cost_limit(self, cap: Any) -> Floats:
        return (1 + pyo.value(cap.ratio)) * self.untolled() + pyo.value(cap.amount)

    def broken(
        self, at: SideConstrainedEquilibrium, flow: Floats, toll: Floats, own: Values
    ) -> list[Any]:
        """The rules that do not hold at these flows and tolls, by the modeller's own expressions.

        A rule holds to the accuracy of a goal, relative to the size of its terms.
        """
        variables, tolerance, unit = (
            self.variables,
            at.accuracy.violation,
            TOLL_UNIT * at.scales.trip_toll,
        )
        used: dict[int, Any] = {}

        def number(variable: Any) -> float:
            if (point := variables.point(variable)) is not None:
                return float(toll[point])
            if (load := variables.load(variable)) is not None:
                return float(sum(weight * flow[j] for j, weight in load.items()))
            if variable.fixed:
                return float(variable.value)
            used[id(variable)] = variable
            return float(own.get(variable.name) or 0)

        def least(variable: Any) -> float:
            point = variables.point(variable)
            return float(not variable.is_continuous()) if point is None else float(unit[point])

        broken = []
        for owner, lower, body, upper in self.rules:
            with blaming(owner):
                value = number(body) if type(body) is VarData else evaluated(body, number)
                missed = abs(value - min(max(value, lower), upper))
                if missed and not missed <= tolerance * magnitude(body, number, least):
                    broken.append(owner)
        fractions = (v for v in list(used.values()) if v.is_integer())
        broken += [v for v in fractions if abs(number(v) - round(number(v))) > tolerance]
        if self.caps:
            cost = at.problem.costs.cost(flow) + at.supernetwork.toll_points.charge @ toll
            paid, room = (
                at.supernetwork.finder().search(cost).least,
                tolerance * at.scales.pair_cost,
            )
            broken += [cap for cap in self.caps if (paid > self.cost_limit(cap) + room).any()]
        return broken


def read_policy(model: Model, untolled: Callable[[], Floats]) -> Policy:
    """The study's `policy` block, and the bounds on its tolls."""
    variables = Variables(model)
    rules = constraint_rows(model.policy) + toll_bounds(variables.declared(TOLLS))
    caps = declared(model.policy, CostIncrease)
    if caps and not _is_wardrop(model):
        raise ModelError(f"{caps[0]} needs fixed demand and Wardrop's route choice")
    return Policy(variables, rules, caps, untolled)


def _is_wardrop(model: Model) -> bool:
    return model.supernetwork.entropy is None and model.supernetwork.fixed_demand is None


def toll_bounds(tolls: Sequence[Any]) -> list[Row]:
    rules = []
    for toll in tolls:
        if not toll.is_continuous():
            raise ModelError(f"{toll} is not continuous: tie it to an integer variable in policy")
        low, high = bounds(toll)
        if low > -np.inf or high < np.inf:
            rules.append(Row(toll, low, toll, high))
    return rules


def route_toll_note(policy: Policy, toll: Floats) -> list[str]:
    """Rules on links do not bind the tolls on routes, which a modeller could easily miss."""
    on_routes = policy.variables.supernetwork.toll_points.route >= 0
    if not toll[on_routes].any() or not policy.rules:
        return []
    for rule in policy.rules:
        points = [p for p in map(policy.variables.point, variables_in(rule.body)) if p is not None]
        if points and on_routes[points].all():
            return []
    return ["The policy's limits on links leave the route tolls free. Limit route_toll[r] too."]
