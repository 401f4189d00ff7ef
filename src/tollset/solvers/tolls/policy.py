"""The set P: its rules as a model states them, and whether given tolls keep them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from tollset.errors import ModelError, listing
from tollset.models.base import Model
from tollset.models.declarations import CostIncrease, Sites, declared
from tollset.models.expressions import evaluated, magnitude, variables_in
from tollset.network.arrays import Floats
from tollset.solvers.problem.components import blaming, bounds
from tollset.solvers.problem.reading import Row, constraint_rows
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.problem.tolerances import TOLL_UNIT
from tollset.solvers.problem.variables import Variables

Values = Mapping[str, float | None]


@dataclass(frozen=True)
class Policy:
    """Rules from the study's model or a toll problem's, whose `variables` tell tolls from flows.

    `caps` limit each OD pair's cost against `untolled()`: its least and its mean cost without
    tolls.
    """

    variables: Variables
    rules: list[Row]
    caps: list[Any]
    untolled: Callable[[], tuple[Floats, Floats]]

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
        return cost_limit(cap, *self.untolled())

    def broken(
        self, at: SideConstrainedEquilibrium, flow: Floats, toll: Floats, own: Values
    ) -> list[Any]:
        """The rules that do not hold at these flows and tolls, by the modeller's own expressions.

        A rule holds to the accuracy of a goal, relative to the size of its terms.
        """
        variables = self.variables
        tolerance = at.accuracy.violation
        unit = TOLL_UNIT * at.scales.trip_toll
        used: dict[int, Any] = {}

        def number(variable: Any) -> float:
            if (found := variables.value_at(variable, flow, toll)) is not None:
                return found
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
            cost = at.problem.costs.trip_cost(flow) + at.supernetwork.toll_points.charge @ toll
            paid = at.supernetwork.travelling_finder.search(cost).least
            room = tolerance * at.scales.pair_cost
            broken += [cap for cap in self.caps if (paid > self.cost_limit(cap) + room).any()]
        return broken


def cost_limit(cap: Any, least: Floats, mean: Floats) -> Floats:
    """A `CostIncrease` as a limit on each pair's cost, given its least and mean without tolls."""
    return least + pyo.value(cap.ratio) * mean + pyo.value(cap.amount)


def site_notes(model: Model, toll: Floats) -> list[str]:
    """A limit on the number of sites needs a ceiling on tolls, which is not meant to bind."""
    return [
        f"A toll has reached {block.most}, the ceiling that goes with {block}. Raise it with "
        f"`most`."
        for block in declared(model.policy, Sites)
        if np.isclose(abs(toll).max(), pyo.value(block.most))
    ]


def read_policy(model: Model, untolled: Callable[[], tuple[Floats, Floats]]) -> Policy:
    """The study's `policy` block, and the bounds on its tolls."""
    variables = Variables(model)
    rules = constraint_rows(model.policy) + toll_bounds(variables.tolls())
    caps = declared(model.policy, CostIncrease)
    return Policy(variables, rules, caps, untolled)


def toll_bounds(tolls: Sequence[Any]) -> list[Row]:
    rules = []
    for toll in tolls:
        if not toll.is_continuous():
            raise ModelError(f"{toll} is not continuous: tie it to an integer variable in policy")
        low, high = bounds(toll)
        if low > -np.inf or high < np.inf:
            rules.append(Row(toll, low, toll, high))
    return rules


def unlimited_toll_notes(policy: Policy, toll: Floats) -> list[str]:
    """Rules on links bind neither routes nor unnamed turns, which a modeller could easily miss."""
    s = policy.variables.supernetwork
    points = s.toll_points
    charged = (toll != 0) & (points.link < 0)
    if not charged.any() or not policy.rules:
        return []
    named = [
        [p for p in map(policy.variables.point, variables_in(rule.body)) if p is not None]
        for rule in policy.rules
    ]
    notes, on_routes = [], points.route >= 0
    if (charged & on_routes).any() and not any(own and on_routes[own].all() for own in named):
        notes.append(
            "The policy's limits on links leave the route tolls free. Limit route_toll[r] too."
        )
    charged[[point for own in named for point in own]] = False
    if sites := listing(dict.fromkeys(s.index.sites[i] for i in points.site[charged & ~on_routes])):
        notes.append(
            f"No rule of the policy limits the toll on {sites}. A rule for all sites covers a turn "
            "only if it is stated after the goal on that turn."
        )
    return notes
