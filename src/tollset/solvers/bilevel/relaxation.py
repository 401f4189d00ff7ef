"""The best flows, whatever the tolls: a bound on the leader's objective, and a start.

Without the condition that flows be an equilibrium, the leader's problem is to minimise φ(f) over
the flows that meet the goals. If φ and the goals are convex, then at any flow f and multipliers β

    φ* >= φ(f) + β·g(f) - (what shortest routes under ∇φ + βᵀ∇g would save),

which is the bound of Frank and Wolfe (1956) for the Lagrangian. It holds however rough f is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tollset.errors import ModelError
from tollset.models import objectives
from tollset.models.base import Model, edited_costs
from tollset.models.declarations import CapacityFactor, declared
from tollset.models.in_effect import in_effect
from tollset.models.sites import Expression
from tollset.network.arrays import Floats, inner
from tollset.solvers.bilevel.problem import LeaderProblem
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.side_constrained import solve_equilibrium
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.objectives import TollObjective
from tollset.solvers.problem.policy import Policy
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.tolls.problem import SecondStage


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
        return Relaxed(toll=solution.toll, least_violation=least)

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
        toll, problem = solution.toll, self.problem
        if not solution.chargeable:
            # Classes feel the same toll differently, so the tolls charge the right cost on average.
            charged = inner(solution.under(toll).toll_cost, solution.flow)
            return toll * (inner(solution.toll_cost, solution.flow) / charged if charged > 0 else 1)
        lower, upper = problem.lower[problem.is_toll], problem.upper[problem.is_toll]
        permitted = (
            abs(np.clip(toll, lower, upper) - toll) <= solution.scales.zero_toll(solution.accuracy)
        ).all()
        if (
            permitted
            or problem.names
            or 2 * (lower < upper).sum() <= len(solution.supernetwork.index.links)
        ):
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
