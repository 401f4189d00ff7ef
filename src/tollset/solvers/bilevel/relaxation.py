"""The best flows, whatever the tolls: a bound on the leader's objective, and a start.

Without the condition that flows be an equilibrium, the leader's problem is to minimise φ(f) over
the flows that meet the goals. If φ and the goals are convex, then at any flow f and multipliers β

    φ* >= φ(f) + β·g(f) - (what shortest routes under ∇φ + βᵀ∇g would save),

which is the bound of Frank and Wolfe (1956) for the Lagrangian. It holds however rough f is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models import objectives
from tollset.models.base import Model, edited_costs
from tollset.models.declarations import CapacityFactor, actions_applied, declared
from tollset.models.expressions import variables_in
from tollset.models.potentials import travel_cost
from tollset.network.arrays import Floats, inner
from tollset.solvers.backends.factory import adapter
from tollset.solvers.bilevel.problem import LeaderProblem
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.side_constrained import solve_equilibrium
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.problem.variables import Variables
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.phases import phase_one, phase_two
from tollset.solvers.tolls.policy import read_policy
from tollset.solvers.tolls.problem import SecondStage


@dataclass(frozen=True)
class Relaxation:
    """`bound` is on φ as the leader minimises it. `toll` would bring about the best flows.

    `least` gives, on demand, those of least revenue that would.
    """

    bound: float | None = None
    toll: Floats | None = None
    least: Callable[[], Floats | None] = lambda: None


def relax(model: Model, problem: LeaderProblem, assigner: Assigner, start: Start) -> Relaxation:
    s, links = model.supernetwork, np.ones(len(model.links), bool)
    # Goals that depend on actions are left out, which only lowers the bound.
    goals = replace(
        problem.goals, functions=problem.goals.functions.with_last_fixed(problem.costs.actions)
    )
    if problem.goals.functions.jacobian(None)[:, s.graph.load_count :].nnz:
        goals = SideConstraints.none(s.graph.load_count)
    with _aside(assigner.monitor):
        if problem.named == "min_goal_violation" or (problem.stated is None and len(goals)):
            return _of_goals(
                problem, FlowProblem(problem.costs, goals, None, ~links), assigner, start
            )
        if (found := _objective(model, problem)) is None:
            return Relaxation()
        objective, constant = found
        flows = FlowProblem(problem.costs, goals, objective, links)
        at = solve_equilibrium(flows, assigner, start, pin=False)
        return Relaxation(
            _bound(problem, at, constant),
            _tolls(model, problem, at, assigner),
            partial(_least_tolls, model, at, assigner.monitor),
        )


@contextmanager
def _aside(monitor: Monitor) -> Iterator[None]:
    """What is said of the relaxation is not said of the answer."""
    notes = list(monitor.notes)
    try:
        with monitor.muted():
            yield
    finally:
        monitor.notes[:] = notes


def _of_goals(
    problem: LeaderProblem, flows: FlowProblem, assigner: Assigner, start: Start
) -> Relaxation:
    """The first stage's tolls. No flow misses the goals by less than their least adjustment."""
    at = solve_equilibrium(flows, assigner, start)
    counts = problem.named == "min_goal_violation" and not problem.extra.jacobian(None).nnz
    least = (
        min(at.adjustment_bound, at.adjustment_norm)
        if not problem.acts[: len(problem.names)].any()
        else 0
    )
    constant = float(problem.extra.values(np.zeros(problem.extra.size))[0]) if counts else 0
    return Relaxation(least**2 + constant if counts else None, at.toll)


def _objective(model: Model, problem: LeaderProblem) -> tuple[Functions, float] | None:
    """φ as a function of the flows alone, under the most favourable actions, plus a constant."""
    variables, expression = Variables(model), problem.stated
    if expression is None or (edited_costs(model) and declared(model.actions, CapacityFactor)):
        return None
    try:
        with actions_applied(model, at_best=problem.named is not None):
            constant = 0.0
            if problem.named is not None:
                constant, expression = _least(expression), travel_cost(model)
            size = model.supernetwork.graph.load_count
            return Functions([("the objective", expression)], size, variables.columns()), constant
    except ModelError:
        # It depends on tolls, or on actions in a way that shows no best case.
        return None


def _least(expense: Any) -> float:
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    least = compute_bounds_on_expr(expense)[0] if variables_in(expense) else pyo.value(expense)
    if least is None:
        raise ModelError("the expense has no bound")
    return float(least)


def _bound(problem: LeaderProblem, at: SideConstrainedEquilibrium, constant: float) -> float | None:
    s, flow, costs, objective = at.supernetwork, at.flow, at.problem.costs, at.problem.optimum
    assert objective is not None
    goals = at.problem.goals
    box = 0 * flow, s.most_loads
    if unproven(objective, np.full(1, -np.inf), np.zeros(1), box).any():
        return None
    value, gradient = float(objective.values(flow)[0]), objective.gradient(flow, np.ones(1))
    if problem.named == "max_welfare" and costs.choices:
        value += float(costs.choices.integral(flow[s.index.choices]).sum())
        gradient = Marginal(objective, costs).cost(flow)
    beta = goals.signed(at.multipliers) * ~unproven(goals.functions, goals.lower, goals.upper, box)
    beta = beta * (not at.adjustment.any())
    limit = np.where(beta > 0, goals.upper, np.where(beta < 0, goals.lower, 0))
    value += inner(beta, goals.functions.values(flow) - limit)
    gradient = gradient + beta @ goals.functions.jacobian(flow)
    saving = inner(gradient, flow) - s.finder.search(gradient).total(s.graph.demand)
    return constant + value - max(saving, 0)


def _tolls(
    model: Model, problem: LeaderProblem, at: SideConstrainedEquilibrium, assigner: Assigner
) -> Floats:
    """The marginal tolls. If those are not permitted and most links can be tolled, any in T."""
    toll, actions = at.toll, len(problem.names)
    if not at.chargeable:
        # Classes feel the same toll differently, so the tolls charge the right cost on average.
        charged = inner(at.supernetwork.toll_points.charge @ toll, at.flow)
        return toll * (inner(at.toll_cost, at.flow) / charged if charged > 0 else 1)
    lower, upper = problem.lower[actions:], problem.upper[actions:]
    permitted = np.allclose(
        np.clip(toll, lower, upper), toll, atol=at.scales.zero_toll(at.accuracy).min()
    )
    widely = 2 * (lower < upper).sum() > len(at.supernetwork.index.links)
    if permitted or not widely or actions or not at.converged or at.needs_circling:
        return toll
    policy = replace(read_policy(model, lambda: (toll, toll)), caps=[])
    stage = SecondStage(at, policy, [])
    with stage.searching(adapter(None), assigner.monitor) as search:
        return stage.stage.tolls() if phase_one(search).has_solution else toll


def _least_tolls(model: Model, at: SideConstrainedEquilibrium, monitor: Monitor) -> Floats | None:
    if not at.converged or at.needs_circling or not at.chargeable:
        return None
    policy = read_policy(model, lambda: (at.toll, at.toll)).only([])
    stage = SecondStage(at, policy, [objectives.min_revenue])
    with _aside(monitor), stage.searching(adapter(None), monitor) as search:
        if not phase_one(search).has_solution:
            return None
        found = phase_two(search, stage.aims).found
    return None if found is None else found.toll
