"""What a search may decide, the limits that it must keep, and a bound on what it can gain.

Without the condition that flows be an equilibrium, the leader's problem is to minimise φ(f) over
the flows that meet the goals. If φ and the goals are convex, then at any flow f and multipliers β

    φ* >= φ(f) + β·g(f) - (what shortest routes under ∇φ + βᵀ∇g would save),

which is the bound of Frank and Wolfe (1956) for the Lagrangian. It holds however rough f is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import ModelError
from tollset.models import objectives
from tollset.models.base import Expression, Model, edited_costs
from tollset.models.copying import in_effect
from tollset.models.declarations import CapacityFactor, Sites, declared
from tollset.models.expressions import variables_in
from tollset.network.arrays import Flags, Floats, Ints, inner
from tollset.solvers.entropy.split import free_loads, revenue_may_tie
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.side_constrained import solve_equilibrium
from tollset.solvers.problem.compilation import Problem, TollObjective
from tollset.solvers.problem.components import Variables, bounds
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.costs import Marginal, TravelCosts
from tollset.solvers.problem.functions import Column, Functions
from tollset.solvers.problem.policy import Policy, Values
from tollset.solvers.problem.reading import FlowProblem, Row
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, Start
from tollset.solvers.problem.tolerances import SOLVER, TOLL_UNIT
from tollset.solvers.tolls.problem import SecondStage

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
        ties: the loads that may differ between equilibria, if anything that is judged may.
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
    ties: Flags
    holds_goals: bool = True
    probability: float = 1.0
    others: tuple["LeaderProblem", ...] = ()

    @property
    def cases(self) -> list["LeaderProblem"]:
        return [self, *self.others]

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
    policy, decisions, s = problem.policy, problem.decisions, typical.supernetwork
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
    judged = (stated.jacobian(None).sum(axis=0) > 0)[:loads] | goals.counted[:loads]
    judged[[j for v in in_objectives for j in policy.variables.load(v) or ()]] = True
    judged[s.index.links[s.toll_points.link[varied & (s.toll_points.link >= 0)]]] = True
    free = free_loads(typical, judged)
    return LeaderProblem(
        costs=replace(
            decisions.costs.anchored_as(problem.flows.costs.anchor), actions=initial[:count]
        ),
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
        ties=free & (revenue_may_tie(s) or (free & judged).any()),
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


@dataclass(frozen=True)
class Relaxed:
    """`toll` would bring about the best flows, and `cheapest` gives those of least revenue that do.

    No flow misses the goals by less than `least_violation`, in their weighted norm.
    """

    bound: float = -np.inf
    toll: Floats | None = None
    cheapest: Callable[[], Floats | None] = lambda: None
    least_violation: float = 0.0


class Relaxation:
    """Goals that depend on the leader's variables are left out, which only lowers a bound."""

    def __init__(self, problem: LeaderProblem, assigner: Assigner, start: Start) -> None:
        self.problem, self.assigner, self.start = problem, assigner, start
        goals, loads = problem.goals, len(problem.costs.supernetwork.index)
        self.goals = replace(
            goals, functions=goals.functions.with_last_fixed(problem.costs.actions)
        )
        if goals.functions.jacobian(None)[:, loads:].nnz:
            self.goals = SideConstraints.none(loads)

    def of_goals(self) -> Relaxed:
        """The first stage, for an objective that has no relaxation of its own."""
        if not len(self.goals):
            return Relaxed()
        solution, problem = self._solved(None), self.problem
        acted = problem.acts[: len(problem.names)].any()
        least = 0 if acted else min(solution.adjustment_bound, solution.adjustment_norm)
        return Relaxed(toll=solution.state.toll, least_violation=least)

    def of(
        self,
        stated: Callable[[Model], Expression],
        at_best: bool = False,
        with_choices: bool = False,
    ) -> Relaxed:
        """Of a function of the flows, perhaps with the costs of choices added.

        `at_best`, each action has its most favourable effect on the costs.
        """
        variables = self.problem.policy.variables
        model, loads = variables.model, len(variables.supernetwork.index)
        if edited_costs(model) and declared(model.actions, CapacityFactor):
            return Relaxed()
        try:
            with in_effect(model, variables.supernetwork, at_best):
                objective = Functions(
                    [("the objective", stated(model))], loads, variables.columns()
                )
        except ModelError:
            # It depends on actions in a way that shows no best case.
            return Relaxed()
        solution = self._solved(objective)
        return Relaxed(
            _bound(solution, with_choices), self._tolls(solution), partial(self._cheapest, solution)
        )

    def _solved(self, objective: Functions | None) -> SideConstrainedEquilibrium:
        costs = self.problem.costs
        pinned = np.full(len(costs.supernetwork.index.links), objective is not None)
        flows = FlowProblem(costs, self.goals, objective, pinned)
        with self.assigner.monitor.muted():
            return solve_equilibrium(flows, self.assigner, self.start, pin=False)

    def _tolls(self, solution: SideConstrainedEquilibrium) -> Floats:
        """The marginal tolls. If those are not permitted and most links can be tolled, any in T."""
        toll, problem = solution.state.toll, self.problem
        if not solution.chargeable:
            # Classes feel the same toll differently, so the tolls charge the right cost on average.
            charged = inner(solution.state.under(toll).toll_cost, solution.flow)
            return toll * (inner(solution.toll_cost, solution.flow) / charged if charged > 0 else 1)
        lower, upper = problem.lower[problem.is_toll], problem.upper[problem.is_toll]
        permitted = (
            abs(np.clip(toll, lower, upper) - toll)
            <= solution.state.scales.zero_toll(solution.accuracy)
        ).all()
        is_few = 2 * (lower < upper).sum() <= len(solution.supernetwork.index.links)
        if permitted or problem.names or is_few:
            return toll
        found = self._in_toll_set(solution, replace(problem.policy, caps=[]), [])
        return toll if found is None else found

    def _cheapest(self, solution: SideConstrainedEquilibrium) -> Floats | None:
        return self._in_toll_set(solution, self.problem.policy.only([]), [objectives.min_revenue])

    def _in_toll_set(
        self, solution: SideConstrainedEquilibrium, policy: Policy, priorities: list[TollObjective]
    ) -> Floats | None:
        if not solution.converged or not solution.chargeable:
            return None
        found = SecondStage(solution, policy, priorities).quietly(self.assigner.monitor)
        return found.toll if found else None


def _bound(solution: SideConstrainedEquilibrium, with_choices: bool) -> float:
    s = solution.supernetwork
    flow = solution.flow
    costs = solution.problem.costs
    objective = solution.problem.optimum
    assert objective is not None
    goals = solution.problem.goals
    box = 0 * flow, s.most_loads
    if unproven(objective, np.full(1, -np.inf), np.zeros(1), box).any():
        return -np.inf
    value, gradient = float(objective.values(flow)[0]), objective.gradient(flow, np.ones(1))
    if with_choices and costs.choices:
        value += float(costs.choices.integral(flow[s.index.choices]).sum())
        value -= inner(s.fare_cost, flow)
        gradient = Marginal(objective, costs).cost(flow)
    beta = goals.signed(solution.multipliers) * ~unproven(
        goals.functions, goals.lower, goals.upper, box
    )
    beta = beta * (not solution.adjustment.any())
    limit = np.where(beta > 0, goals.upper, np.where(beta < 0, goals.lower, 0))
    value += inner(beta, goals.functions.values(flow) - limit)
    gradient = gradient + beta @ goals.functions.jacobian(flow)
    saving = inner(gradient, flow) - s.finder.search(gradient).total(s.graph.demand)
    return value - max(saving, 0)
