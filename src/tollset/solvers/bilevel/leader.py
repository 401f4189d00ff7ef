"""The leader's problem [MPEC] (3.3): its objective, a bound on that, and the search."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tollset.errors import ModelError, listing
from tollset.models.base import Model
from tollset.models.declarations import Closure, acted_costs, declared
from tollset.models.expressions import evaluated, variables_in
from tollset.network.arrays import Floats
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.objectives import OBJECTIVES, Stated, has_one_worth, system_cost
from tollset.solvers.bilevel.problem import LeaderProblem, leader_problem
from tollset.solvers.bilevel.relaxation import Relaxation, Relaxed
from tollset.solvers.bilevel.response import Response
from tollset.solvers.bilevel.search import Found, search
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.objectives import Named
from tollset.solvers.problem.policy import Values
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import CONSERVATION, Accuracy
from tollset.solvers.runtime.clock import OutOfTime


def lead(
    problem: Problem, assigner: Assigner, earlier: tuple[Values, Floats] | None, count: int
) -> Found:
    """`earlier` are the variables and tolls of a result to start from."""
    asked = problem.leader
    assert asked is not None
    untolled, costs = problem.untolled, problem.flows.costs
    marginal = Marginal(system_cost(problem), costs)
    with assigner.monitor.muted():
        optimum = assigner.equilibrium(costs, None, untolled.start, problem.queues, felt=marginal)
    first_best = marginal.cost(optimum.flow) - costs.cost(optimum.flow) + optimum.costs.queueing
    optimum = replace(optimum, costs=costs)
    objective = OBJECTIVES[asked.named](problem, untolled, optimum)

    varied = problem.policy.choosable & _speaks_of_tolls(problem, objective)
    stated = leader_problem(problem, untolled, varied, varied & False, [asked.expression])
    # Expenses are traded against the violation, so the goals are then no limits.
    traded = objective.is_violation and bool(variables_in(asked.expression))
    stated = replace(stated, holds_goals=not traded)
    if asked.named is Named.OPERATOR_REVENUE:
        _require_a_way_out(stated)
    follower = Follower(stated, [objective], assigner, untolled, "leader")
    follower.consider(follower.respond(stated.initial))
    relaxed = Relaxed()
    with suppress(OutOfTime):
        relaxed = objective.relaxed(Relaxation(stated, assigner, optimum.start))
    follower.bound = relaxed.bound

    starts = [stated.initial]
    if earlier and len(earlier[1]) == len(varied) and (known := stated.decision(*earlier)).any():
        starts.insert(0, known)
    if stated.is_toll[stated.box.free].any():
        marginal_tolls = costs.supernetwork.toll_points.conversion @ first_best
        ideal = marginal_tolls if relaxed.toll is None or len(problem.queues) else relaxed.toll
        starts.append(stated.decision({}, ideal))
    best, findings, is_complete = search(follower, starts, count, relaxed.cheapest)
    _require_closed(problem.model, best)
    share = _first_best_share(best.state, untolled, optimum, assigner.accuracy)
    if asked.named is Named.WELFARE and not has_one_worth(costs.supernetwork):
        share = None
    findings = replace(
        findings,
        impossible=is_complete or relaxed.least_violation > 0,
        figures={"first_best_share": share, **findings.figures},
        notes=(*asked.notes, *findings.notes),
    )
    return Found(best, findings, is_complete)


def _speaks_of_tolls(problem: Problem, objective: Stated) -> bool:
    """Beside other actions, tolls take part only if a rule or the objective mentions them."""
    policy, acts = problem.policy, problem.decisions().acting or acted_costs(problem.model)
    mentioned = objective.uses_tolls or objective.at_fixed_flows is not None
    return not acts or mentioned or any(map(policy.points_in, policy.rules))


def _first_best_share(
    state: Equilibrium, untolled: Equilibrium, optimum: Equilibrium, accuracy: Accuracy
) -> float | None:
    before, now, ideal = map(figures.social_cost, (untolled, state, optimum))
    gains = optimum.stop is None and before - ideal > accuracy.gap * state.costs.total(state.flow)
    return (before - now) / (before - ideal) if gains else None


def _require_a_way_out(problem: LeaderProblem) -> None:
    """Revenue has no maximum if some trips must pass a toll that has no limit."""
    s, count = problem.costs.supernetwork, len(problem.names)
    ruled = problem.rules.functions.jacobian(None)[:, -len(s.toll_points) :].sum(axis=0) > 0
    endless = np.isinf(problem.upper[count:]) & ~ruled
    captive = np.flatnonzero(s.finder.search(s.toll_points.charge @ (1.0 * endless)).least > 0)
    if len(captive) and problem.cost_limit is None:
        pairs = s.pair_names()
        raise ModelError(
            f"revenue has no maximum, since the trips {listing(pairs[w] for w in captive)} cannot "
            "avoid the tolls: limit the tolls, or let demand be elastic"
        )


def _require_closed(model: Model, best: Response) -> None:
    costs, flow, own = best.state.costs, best.state.flow, best.variables
    for closure in declared(model, Closure):
        shut = [
            a
            for a, term in closure.items()
            if evaluated(term.expr, lambda v: own.get(v.name, v.value))
        ]
        trips = costs.supernetwork.pairs.loads.sum()
        if used := [a for a in shut if flow[model.network.position(a)] > CONSERVATION * trips]:
            raise ModelError(
                f"no permitted choice was found that serves all trips: the best leaves link "
                f"{listing(used)} unbuilt, though trips need it"
            )
