"""The leader's problem [MPEC] (3.3): its objective, a bound on that, and the search.

Each objective has a value, a gradient and a bound. The named ones add the actions' expenses, or
take them off what is maximised.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models import objectives
from tollset.models.base import Model, name_of
from tollset.models.copying import in_effect
from tollset.models.declarations import Closure, acted_costs, acted_links, declared
from tollset.models.expressions import evaluated, variables_in
from tollset.models.potentials import travel_cost
from tollset.network.arrays import Floats, inner
from tollset.network.supernetwork.index import SAME
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.problem import (
    LeaderProblem,
    Relaxation,
    Relaxed,
    in_all,
    leader_problem,
    point_columns,
)
from tollset.solvers.bilevel.response import Expected, Objective, Response
from tollset.solvers.bilevel.search import Found, search
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import LeadersObjective, Named, Problem
from tollset.solvers.problem.components import bounds
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.policy import Values
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy
from tollset.solvers.problem.varied import led
from tollset.solvers.runtime import OutOfTime

# Descents are scaled by the gain at stake, and by no less than this share of the total cost.
LEAST_STAKE = 1e-3


class Stated(Objective):
    """Any smooth expression in tolls, variables and flows."""

    sees_spread = True

    def __init__(
        self, asked: LeadersObjective, problem: Problem, base: Equilibrium, optimum: Equilibrium
    ) -> None:
        variables, chosen = problem.policy.variables, problem.decisions.variables
        self._variables, self._expression = variables, asked.sense * asked.expression
        self._before, self._money = base, base.supernetwork.toll_points.money
        size = len(base.flow) + len(chosen) + len(base.toll)
        with in_effect(problem.model, variables.supernetwork):
            rows = [("the objective", self._expression)]
            self._function = Functions(rows, size, point_columns(variables, chosen))
        self.uses_tolls = any(
            variables.point(v) is not None for v in variables_in(self._expression)
        )
        self.at_fixed_flows = self._expression if self.uses_tolls else None
        self.sense, self._total = asked.sense, base.costs.total(base.flow)
        rest = np.concatenate([base.flow, [v.value or 0 for v in chosen], base.toll])
        usual = LEAST_STAKE**0.5 * self._total * self._money if self.uses_tolls else 1
        self.stake = abs(np.nan_to_num(self._function.values(rest)[0], posinf=0, neginf=0)) or usual

    def value(self, at: Response) -> float:
        return self.sense * self._own(at)

    def gradient(self, at: Response) -> Floats:
        return at.derivative(self.partials(at.point))

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        return (
            relaxation.of_goals() if self.uses_tolls else relaxation.of(lambda _: self._expression)
        )

    def _own(self, at: Response) -> float:
        return float(self._function.values(at.point)[0])

    def partials(self, point: Floats) -> Floats:
        """Those of the expression, as it is minimised."""
        return self._function.gradient(point, np.ones(1))

    def _least_expense(self) -> float:
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        if not variables_in(self._expression):
            return float(pyo.value(self._expression))
        least = compute_bounds_on_expr(self._expression)[0]
        return -np.inf if least is None else float(least)


class TotalCost(Stated):
    """`figures.total_cost`."""

    def __init__(
        self, asked: LeadersObjective, problem: Problem, base: Equilibrium, optimum: Equilibrium
    ) -> None:
        super().__init__(asked, problem, base, optimum)
        gain = figures.social_cost(base) - figures.social_cost(optimum)
        self.stake, self.at_fixed_flows = max(abs(gain), LEAST_STAKE * self._total), None
        self.system_cost = system_cost(problem)

    def value(self, at: Response) -> float:
        return figures.total_cost(at.state) + self._own(at)

    def gradient(self, at: Response) -> Floats:
        state = at.state
        return self._of_spending(at, state.flow, state.costs.resource_cost(state.flow))

    def _of_spending(self, at: Response, weight: Floats, by_flows: Floats) -> Floats:
        """The gradient of weight·t(f), given the part `by_flows` that holds at constant costs."""
        partials, travelling = self.partials(at.point), weight.copy()
        travelling[at.state.supernetwork.index.choices] = 0
        partials[: at.jacobian.shape[1]] += travelling @ at.jacobian
        partials[: len(weight)] += by_flows
        return at.derivative(partials, at.queue_rows @ travelling)

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        found = relaxation.of(travel_cost, at_best=True, with_choices=False)
        return replace(found, bound=found.bound + self._least_expense())


class Welfare(TotalCost):
    """The change in `figures.welfare` from the base.

    At an equilibrium, welfare is a constant less the money that the costs of travel and of choices
    are worth, since tolls are transfers. That form gives the gradient and the bound.
    """

    def __init__(
        self, asked: LeadersObjective, problem: Problem, base: Equilibrium, optimum: Equilibrium
    ) -> None:
        super().__init__(asked, problem, base, optimum)
        s = base.supernetwork
        self._worth = inner(s.money_per_cost, s.pairs.loads) / (s.pairs.loads.sum() or 1) or 1.0
        self.sense, self.stake = -1, self.stake * self._worth
        self._base = figures.welfare(problem.base)

    def value(self, at: Response) -> float:
        return figures.welfare(at.state) - self._base - self._own(at)

    def gradient(self, at: Response) -> Floats:
        state, s = at.state, at.state.supernetwork
        cost = state.costs.cost(state.flow) - s.transfers
        return self._of_spending(at, s.money_weights @ state.flow, cost @ s.money_weights)

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        found = relaxation.of(travel_cost, at_best=True, with_choices=True)
        if not has_one_worth(self._before.supernetwork):
            # Time that is weighted by class is not convex in the flows.
            return replace(found, bound=-np.inf)
        loss = self._worth * (found.bound - figures.social_cost(self._before))
        loss += self._base - figures.welfare(self._before)
        return replace(found, bound=loss + self._least_expense())

    def size(self, at: Response) -> float:
        """Welfare has no natural zero, so its size is that of the cost of travel."""
        return self._worth * figures.total_cost(at.state)


class GoalViolation(Stated):
    """Σ (weight × violation)²."""

    is_violation, sees_spread = True, False

    def __init__(
        self, asked: LeadersObjective, problem: Problem, base: Equilibrium, optimum: Equilibrium
    ) -> None:
        super().__init__(asked, problem, base, optimum)
        goals = problem.flows.goals
        missed = goals.weight * goals.excess(goals.functions.values(base.flow))
        self.stake, self.at_fixed_flows = inner(missed, missed) or self.stake, None

    def value(self, at: Response) -> float:
        missed = at.limits.weight * at.limits.excess
        return inner(missed, missed) + self._own(at)

    def gradient(self, at: Response) -> Floats:
        return at.violation_gradient() + super().gradient(at)

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        found = relaxation.of_goals()
        return replace(found, bound=found.least_violation**2 + self._least_expense())


class OperatorRevenue(Stated):
    """`figures.revenue`."""

    def __init__(
        self, asked: LeadersObjective, problem: Problem, base: Equilibrium, optimum: Equilibrium
    ) -> None:
        super().__init__(asked, problem, base, optimum)
        self.sense, self.stake = -1, LEAST_STAKE**0.5 * self._total * self._money
        self.at_fixed_flows = objectives.max_revenue

    def value(self, at: Response) -> float:
        return figures.revenue(at.state) - self._own(at)

    def gradient(self, at: Response) -> Floats:
        state, partials = at.state, self.partials(at.point)
        payers = state.supernetwork.toll_points.payers
        partials[: len(state.flow)] -= state.toll @ payers + state.supernetwork.cap_revenue
        partials[-len(state.toll) :] -= payers @ state.flow
        return at.derivative(partials)

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        return relaxation.of_goals()


OBJECTIVES: dict[Named | None, type[Stated]] = {
    None: Stated,
    Named.TOTAL_COST: TotalCost,
    Named.WELFARE: Welfare,
    Named.GOAL_VIOLATION: GoalViolation,
    Named.OPERATOR_REVENUE: OperatorRevenue,
}


def has_one_worth(*cases: Supernetwork) -> bool:
    """Whether a unit of cost on a unit of load is worth the same money in every class and case."""
    worth = np.concatenate([s.money_per_cost for s in cases])
    return bool(np.allclose(worth, worth[:1], rtol=SAME, atol=0))


def system_cost(problem: Problem) -> Functions:
    """The total cost as a function of the flows, with the actions at rest."""
    variables, chosen = problem.policy.variables, problem.decisions.variables
    rest = np.array([np.clip(v.value or 0, *bounds(v)) for v in chosen], float)
    with in_effect(problem.model, variables.supernetwork):
        rows = [("the total cost", travel_cost(problem.model))]
        size = len(variables.supernetwork.index) + len(chosen)
        return Functions(rows, size, variables.columns(chosen)).with_last_fixed(rest)


class _Case(NamedTuple):
    """`optimum` is the system optimum, and `first_best` its marginal tolls."""

    stated: LeaderProblem
    objective: Stated
    base: Equilibrium
    optimum: Equilibrium
    first_best: Floats

    @classmethod
    def of(cls, problem: Problem, assigner: Assigner) -> "_Case":
        asked, base, costs = problem.leader, problem.base, problem.flows.costs
        assert asked is not None
        if costs.anchor.base:
            # The search starts on the scheme's own roads.
            today = costs.supernetwork.today
            base = assigner.equilibrium(costs, today, base.start, problem.queues).finished("today")
        marginal = Marginal(system_cost(problem), costs)
        with assigner.monitor.muted():
            optimum = assigner.equilibrium(costs, None, base.start, problem.queues, felt=marginal)
        first_best = marginal.cost(optimum.flow) - costs.cost(optimum.flow) + optimum.costs.queueing
        optimum = replace(optimum, costs=costs)
        objective = OBJECTIVES[asked.named](asked, problem, base, optimum)
        acts = bool(problem.decisions.acting or acted_costs(problem.model))
        varied = led(
            problem.policy, acts, objective.uses_tolls or objective.at_fixed_flows is not None
        )
        stated = leader_problem(problem, base, varied, varied & False, [asked.expression])
        # Expenses are traded against the violation, so the goals are then no limits.
        traded = objective.is_violation and bool(variables_in(asked.expression))
        stated = replace(stated, holds_goals=not traded)
        if asked.named is Named.OPERATOR_REVENUE and problem.probability:
            _require_a_way_out(stated)
        tolls = costs.supernetwork.toll_points.conversion @ first_best
        return cls(stated, objective, base, optimum, tolls)

    def relaxed(self, assigner: Assigner) -> Relaxed:
        found = Relaxed()
        with suppress(OutOfTime):
            found = self.objective.relaxed(Relaxation(self.stated, assigner, self.optimum.start))
        if found.toll is None or len(self.stated.queues):
            return replace(found, toll=self.first_best)
        return found


def lead(
    problems: Sequence[Problem],
    assigner: Assigner,
    earlier: tuple[Values, Floats] | None,
    count: int,
) -> Found:
    """Given the problem in each case. `earlier` are the variables and tolls to start from."""
    asked, probability = problems[0].leader, np.array([own.probability for own in problems])
    assert asked is not None
    cases = [_Case.of(problem, assigner) for problem in assigner.monitor.in_time(problems)]
    stated, each = in_all([case.stated for case in cases]), [case.objective for case in cases]
    objective = Expected(each)
    follower = Follower(stated, [objective], assigner, [case.base for case in cases], "leader")
    follower.consider(follower.respond(stated.initial))
    relaxed = [case.relaxed(assigner) for case in cases]
    follower.bound = sum(p * own.bound for p, own in zip(probability, relaxed, strict=True) if p)
    starts = [stated.initial]
    tolls = stated.is_toll.sum()
    if earlier and len(earlier[1]) == tolls and (known := stated.decision(*earlier)).any():
        starts.insert(0, known)
    if stated.is_toll[stated.box.free].any():
        if (today := cases[0].base.toll).any():
            starts.append(stated.decision({}, today))
        starts.append(stated.decision({}, probability @ np.array([own.toll for own in relaxed])))
    best, findings, is_complete = search(follower, starts, count, relaxed[0].cheapest)
    for own in best.cases:
        _require_closed(problems[0].model, own)
    share = _first_best_share(best, cases, assigner.accuracy)
    if asked.named is Named.WELFARE and not has_one_worth(*(c.base.supernetwork for c in cases)):
        share = None
    findings = replace(
        findings,
        method="leader",
        impossible=is_complete or any(own.least_violation > 0 for own in relaxed),
        figures={"first_best_share": share, **findings.figures},
        notes=(*asked.notes, *findings.notes),
    )
    return Found(best, findings, is_complete)


def _first_best_share(best: Response, cases: list[_Case], accuracy: Accuracy) -> float | None:
    costs = [
        list(map(figures.social_cost, (case.base, own.state, case.optimum)))
        for case, own in zip(cases, best.cases, strict=True)
    ]
    before, now, ideal = np.array([case.stated.probability for case in cases]) @ np.array(costs)
    noise = accuracy.gap * best.state.costs.total(best.state.flow)
    if before - ideal <= noise or any(case.optimum.stop for case in cases):
        return None
    return float((before - now) / (before - ideal)) if abs(before - now) > noise else 0.0


def _require_a_way_out(problem: LeaderProblem) -> None:
    """Revenue has no maximum if some trips must pass a toll that has no limit."""
    s, count = problem.costs.supernetwork, len(problem.names)
    ruled = problem.rules.functions.jacobian(None)[:, -len(s.toll_points) :].sum(axis=0) > 0
    endless = np.isinf(problem.upper[count:]) & ~ruled
    captive = np.flatnonzero(s.finder.search(s.toll_points.charge @ (1.0 * endless)).least > 0)
    if len(captive) and not problem.policy.caps:
        pairs = s.pair_names()
        raise ModelError(
            f"revenue has no maximum, since the trips {listing(pairs[w] for w in captive)} cannot "
            "avoid the tolls: limit the tolls, or let demand be elastic"
        )


def _require_closed(model: Model, best: Response) -> None:
    costs, flow, own = best.state.costs, best.state.flow, best.variables
    index, trips = costs.supernetwork.index, costs.supernetwork.pairs.loads.sum()
    for closure in declared(model, Closure):
        shut = [
            (a, index.load(a, None, name_of(block)))
            for term in closure.values()
            if evaluated(term.expr, lambda v: own.get(v.name, v.value))
            for block, a in acted_links(model, term)
        ]
        if used := dict.fromkeys(a for a, load in shut if flow[load] > CONSERVATION * trips):
            raise ModelError(
                f"no permitted choice was found that serves all trips: the best leaves link "
                f"{listing(used)} unbuilt, though trips need it"
            )
