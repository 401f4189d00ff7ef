"""The leader's problem [MPEC] (3.3), by descent from several starting points. Results are local."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import replace_expressions

from tollset.errors import ModelError, listing
from tollset.models.base import Model
from tollset.models.potentials import travel_cost
from tollset.solvers.answer import Answer, summarise
from tollset.solvers.bilevel.descent import Descent, OutOfTime
from tollset.solvers.bilevel.follower import Follower, Response
from tollset.solvers.bilevel.problem import LeaderProblem, read_leader_problem
from tollset.solvers.check import check
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.variables import Variables


def lead(
    model: Model, objective: Any, assigner: Assigner, earlier: Answer | None, starts: int
) -> Answer:
    problem = read_leader_problem(model, objective)
    follower = Follower(problem, assigner, earlier.start if earlier else None)
    problem = follower.problem
    base = follower.respond(problem.initial)
    marginal = Marginal(_system_cost(model, problem), problem.costs)
    optimum = follower.respond(problem.initial, marginal)
    ideal = marginal.cost(optimum.flow) - problem.costs.cost(optimum.flow) + optimum.queueing

    search = Descent(follower, base, abs(base.social_cost(True) - optimum.social_cost(True)))
    first_best = base.costs.supernetwork.toll_points.conversion @ ideal
    with suppress(OutOfTime):
        for start, _ in zip(search.starts(first_best, earlier), range(starts), strict=False):
            search.descend(start)
    if not assigner.monitor.remaining:
        assigner.monitor.note(f"The search was cut short: {assigner.monitor.stop_reason}.")
    untolled = base
    if base.toll.any():
        with assigner.monitor.unlimited():
            untolled = follower.respond(np.append(base.costs.actions, 0 * base.toll))
    return _conclude(search.best, untolled, replace(optimum, delays=0 * optimum.delays), assigner)


def _system_cost(model: Model, problem: LeaderProblem) -> Functions:
    """The total cost of travel, with the actions at their initial values."""
    spent, actions = travel_cost(model), map(model.find_component, problem.names)
    if at_rest := dict(zip(map(id, actions), problem.costs.actions.tolist(), strict=True)):
        spent = replace_expressions(spent, at_rest)
    loads = model.supernetwork.graph.load_count
    return Functions([("the total cost", spent)], loads, Variables(model).load)


def _conclude(best: Response, untolled: Response, optimum: Response, assigner: Assigner) -> Answer:
    problem, accuracy, monitor, flow = best.problem, assigner.accuracy, assigner.monitor, best.flow
    costs = replace(best.costs, queueing=best.queueing)
    rules = problem.rules
    none = np.zeros(len(problem.goals))
    breach = rules.excess(rules.functions.values(best.point))
    broken = abs(breach) > accuracy.violation * rules.scale
    if broken.any() and monitor.remaining:
        names = listing(rules.names[k] for k in np.flatnonzero(broken))
        raise ModelError(f"found no actions that the policy permits: {names} cannot be met")
    verdict = check(costs, problem.goals, best.routes, flow, best.toll, none)
    queueing = check(costs, problem.queues, best.routes, flow, best.toll, best.delays)
    queues_hold = queueing.meets_goals(accuracy)
    status = "solved" if verdict.meets_goals(accuracy) else "tolls_insufficient"
    if not (best.converged and verdict.is_equilibrium(accuracy) and queues_hold) or broken.any():
        status = "not_converged"
    monitor.note("The leader's problem is not convex, so this is the best of a few local optima.")
    before, now, ideal = (r.social_cost(welfare=True) for r in (untolled, best, optimum))
    gains = optimum.converged and before - ideal > 1e-9 * costs.total(flow)
    summary = summarise(status, costs, flow, best.toll, verdict, monitor) | {
        "toll_shortfall": None if status == "tolls_insufficient" else 0.0,
        "objective_values": [best.objective],
        "upper_bound": best.objective,
        "local": True,
        "variables": dict(zip(problem.names, best.decision.tolist(), strict=False)),
        "first_best_share": (before - now) / (before - ideal) if gains else None,
    }
    return Answer(
        costs=costs,
        goals=problem.goals,
        accuracy=accuracy,
        routes=best.routes,
        flow=flow,
        toll=best.toll,
        goal_flow=flow,
        multipliers=none,
        queue_multipliers=none,
        adjustment=none,
        summary=summary,
        history=monitor.history,
    )
