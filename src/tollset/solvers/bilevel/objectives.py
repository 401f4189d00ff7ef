"""A leader's objectives, each with its value, its gradient and its bound.

The named ones add the actions' expenses, or take them off what is maximised.
"""

from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from tollset.models import objectives
from tollset.models.expressions import variables_in
from tollset.models.in_effect import in_effect
from tollset.models.potentials import travel_cost
from tollset.network.arrays import Floats, inner
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.toll_points import SAME
from tollset.solvers.bilevel.problem import point_columns
from tollset.solvers.bilevel.relaxation import Relaxation, Relaxed
from tollset.solvers.bilevel.response import Objective, Response
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.components import bounds
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.objectives import Named
from tollset.solvers.problem.solution import Equilibrium

# Descents are scaled by the gain at stake, and by no less than this share of the total cost.
LEAST_STAKE = 1e-3


class Stated(Objective):
    """Any smooth expression in tolls, variables and flows."""

    sees_spread = True

    def __init__(self, problem: Problem, base: Equilibrium, optimum: Equilibrium) -> None:
        asked = problem.leader
        assert asked is not None
        variables, chosen = problem.policy.variables, problem.decisions().variables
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
        return at.derivative(self._own_partials(at))

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        return (
            relaxation.of_goals() if self.uses_tolls else relaxation.of(lambda _: self._expression)
        )

    def _own(self, at: Response) -> float:
        return float(self._function.values(at.point)[0])

    def _own_partials(self, at: Response) -> Floats:
        return self._function.gradient(at.point, np.ones(1))

    def _least_expense(self) -> float:
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        if not variables_in(self._expression):
            return float(pyo.value(self._expression))
        least = compute_bounds_on_expr(self._expression)[0]
        return -np.inf if least is None else float(least)


class TotalCost(Stated):
    """`figures.total_cost`."""

    def __init__(self, problem: Problem, base: Equilibrium, optimum: Equilibrium) -> None:
        super().__init__(problem, base, optimum)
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
        partials, travelling = self._own_partials(at), weight.copy()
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

    def __init__(self, problem: Problem, base: Equilibrium, optimum: Equilibrium) -> None:
        super().__init__(problem, base, optimum)
        s = base.supernetwork
        self._worth = inner(s.money_per_cost, s.pairs.loads) / (s.pairs.loads.sum() or 1) or 1.0
        self.sense, self.stake = -1, self.stake * self._worth
        self._base = figures.welfare(base)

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
        return replace(found, bound=loss + self._least_expense())

    def size(self, at: Response) -> float:
        """Welfare has no natural zero, so its size is that of the cost of travel."""
        return self._worth * figures.total_cost(at.state)


class GoalViolation(Stated):
    """Σ (weight × violation)²."""

    is_violation, sees_spread = True, False

    def __init__(self, problem: Problem, base: Equilibrium, optimum: Equilibrium) -> None:
        super().__init__(problem, base, optimum)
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

    def __init__(self, problem: Problem, base: Equilibrium, optimum: Equilibrium) -> None:
        super().__init__(problem, base, optimum)
        self.sense, self.stake = -1, LEAST_STAKE**0.5 * self._total * self._money
        self.at_fixed_flows = objectives.max_revenue

    def value(self, at: Response) -> float:
        return figures.revenue(at.state) - self._own(at)

    def gradient(self, at: Response) -> Floats:
        state, partials = at.state, self._own_partials(at)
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
    variables, chosen = problem.policy.variables, problem.decisions().variables
    rest = np.array([np.clip(v.value or 0, *bounds(v)) for v in chosen], float)
    with in_effect(problem.model, variables.supernetwork):
        rows = [("the total cost", travel_cost(problem.model))]
        size = len(variables.supernetwork.index) + len(chosen)
        return Functions(rows, size, variables.columns(chosen)).with_last_fixed(rest)
