"""What a search may decide, and the limits that its decisions must keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import ModelError
from tollset.models.declarations import Sites, declared
from tollset.models.expressions import variables_in
from tollset.models.sites import Expression
from tollset.network.arrays import Flags, Floats, Ints
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.components import bounds
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.functions import Column, Functions
from tollset.solvers.problem.policy import Policy, Values
from tollset.solvers.problem.reading import Row
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import SOLVER, TOLL_UNIT
from tollset.solvers.problem.variables import Variables

# Few travellers pay a toll of this many average trips, at the highest value of time.
REACH = 4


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
    """A *decision* holds the variables that have `names`, and then all tolls.

    A *point* holds the loads and then a decision. `rules` are functions of a point, and `goals` and
    `costs` of its part before the tolls. The rules on single variables are `lower` and `upper`.

    Attributes:
        unit: the size of a typical change in each variable and toll.
        reach: for each, a value beyond which few travellers are likely to respond.
        least_size: for each, the size that it counts as having, at least, in the terms of a rule.
        integer, acts: which are whole numbers, and which the travellers or an objective can feel.
        site_choices: the variables of each block of `Sites`, and how often its own rows use them.
        cost_limit: the policy's limit on each pair's cost.
        others: the same problem in the study's other cases, and `probability` that of this one.
    """

    costs: TravelCosts
    goals: SideConstraints
    queues: SideConstraints
    rules: SideConstraints
    policy: Policy
    names: list[str]
    initial: Floats
    lower: Floats
    upper: Floats
    unit: Floats
    reach: Floats
    least_size: Floats
    integer: Flags
    acts: Flags
    site_choices: list[tuple[Ints, int]]
    cost_limit: Floats | None
    holds_goals: bool = True
    probability: float = 1.0
    others: tuple["LeaderProblem", ...] = ()

    @property
    def cases(self) -> list["LeaderProblem"]:
        return [self, *self.others]

    def without_rules(self) -> "LeaderProblem":
        others = tuple(other.without_rules() for other in self.others)
        return replace(self, rules=SideConstraints.none(self.rules.functions.size), others=others)

    @property
    def box(self) -> Box:
        return Box(self.lower, self.upper, np.ones(len(self.rules), bool))

    @property
    def is_toll(self) -> Flags:
        return np.arange(len(self.initial)) >= len(self.names)

    def decision(self, variables: Values, toll: Floats) -> Floats:
        """Variables without a value are at rest."""
        own = zip(self.names, self.initial.tolist(), strict=False)
        return np.append([variables.get(name, rest) or 0 for name, rest in own], toll)


def point_columns(variables: Variables, chosen: Sequence[VarData]) -> Column:
    """For `Functions` of a point."""
    in_costs, first = variables.columns(chosen), len(variables.supernetwork.index) + len(chosen)
    return lambda v: in_costs(v) if (point := variables.point(v)) is None else first + point


def leader_problem(
    problem: Problem, typical: Equilibrium, varied: Flags, subsidised: Flags, felt: list[Expression]
) -> LeaderProblem:
    """The `varied` tolls are at least 0, unless they have a floor or may be `subsidised`.

    Sizes are taken from a `typical` equilibrium, and `felt` are the expressions of the objectives.
    """
    policy, decisions, s = problem.policy, problem.decisions(), typical.supernetwork
    chosen, goals, loads = decisions.variables, decisions.goals, len(s.index)
    count, columns = len(chosen), point_columns(policy.variables, chosen)
    size = loads + count + len(varied)
    stated = Functions(((rule.owner, rule.body) for rule in policy.rules), size, columns)
    lower, upper = np.array([*map(bounds, chosen), *[(-np.inf, np.inf)] * len(varied)], float).T
    general = _narrow(stated, policy.rules, loads, lower, upper)
    integer = np.array([not v.is_continuous() for v in chosen] + [False] * len(varied))
    lower[integer] = np.ceil(lower - SOLVER)[integer]
    upper[integer] = np.floor(upper + SOLVER)[integer]
    lower[count:][np.isinf(lower[count:]) & ~subsidised & (varied | (s.today >= 0))] = 0
    if (lower > upper).any():
        raise ModelError("the policy permits no tolls at all: its bounds cross")
    initial = np.clip(np.append([v.value or 0 for v in chosen], s.today * ~varied), lower, upper)
    lower[count:][~varied] = upper[count:][~varied] = initial[count:][~varied]

    # An action without bounds moves by its own size, and a goal's variable as the traffic could.
    unit = np.maximum(abs(initial[:count]), 1)
    if goals.variables:
        unit[decisions.acting :] = goals.variables.unit[decisions.acting :] * s.pairs.loads.mean()
        goals = replace(goals, functions=goals.variables.functions, variables=None)
    unit = np.where(np.isfinite(span := (upper - lower)[:count]) & (span > 0), span, unit)
    link_cost = typical.costs.total(typical.flow) / float(typical.flow[s.index.links].sum() or 1)
    trip_toll = typical.scales.trip_toll
    spread = s.toll_per_cost.max() / s.toll_per_cost.min()
    unit = np.append(unit, np.full(len(varied), s.toll_points.money * link_cost))

    in_objectives = ComponentSet(v for expression in felt for v in variables_in(expression))
    acts = np.array([v in in_objectives for v in chosen] + [True] * len(varied))
    for functions in decisions.costs.expressions, goals.functions:
        acts[:count] |= functions.jacobian(None)[:, loads:].sum(axis=0) > 0
    place = ComponentMap(zip(chosen, range(count), strict=True))
    rules = [policy.rules[i] for i in general]
    limits = [policy.cost_limit(cap) for cap in policy.caps]
    return LeaderProblem(
        costs=replace(decisions.costs.anchored_as(typical.costs), actions=initial[:count]),
        goals=goals,
        queues=problem.queues,
        rules=_scaled(
            rules, stated.with_output(stated.output[general]), np.append(typical.flow, unit)
        ),
        policy=policy,
        names=[variable.name for variable in chosen],
        initial=initial,
        lower=lower,
        upper=upper,
        unit=unit,
        reach=REACH * np.append(unit[:count], spread * trip_toll),
        least_size=np.append(integer[:count], TOLL_UNIT * trip_toll),
        integer=integer,
        acts=acts,
        site_choices=[
            (sites, len(sites) + len(block.charges) + len(block.pays))
            for block in declared(problem.model.policy, Sites)
            for sites in [np.array([place[y] for y in block.site.values() if not y.fixed], int)]
            if not acts[sites].any() and not stated.nonlinear.any()
        ],
        cost_limit=np.min(limits, axis=0) if limits else None,
        probability=problem.probability,
    )


def in_all(cases: Sequence[LeaderProblem]) -> LeaderProblem:
    """The first, with the others beside it, and within the bounds of all."""
    lower, upper = np.max([c.lower for c in cases], 0), np.min([c.upper for c in cases], 0)
    reach = np.max([case.reach for case in cases], 0)
    return replace(cases[0], lower=lower, upper=upper, reach=reach, others=tuple(cases[1:]))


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


def _scaled(rules: list[Row], functions: Functions, typical: Floats) -> SideConstraints:
    """A rule's scale is the size of its limit, or of what a typical change does to it."""
    lower, upper = np.array([(rule.lower, rule.upper) for rule in rules], float).reshape(-1, 2).T
    limit, ones = np.minimum(abs(lower), abs(upper)), np.ones(len(rules))
    change = row_norms(functions.jacobian(typical) @ sparse.diags_array(typical))
    scale = np.maximum(np.where(np.isfinite(limit), limit, 0), np.nan_to_num(change, nan=1))
    names = [str(rule.owner) for rule in rules]
    return SideConstraints(names, functions, lower, upper, ones, scale, ones < 0)
