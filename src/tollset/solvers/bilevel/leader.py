"""The leader's problem [MPEC] (3.3): a bound, a search, and a checked answer."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models import leader, objectives
from tollset.models.base import Model
from tollset.models.declarations import Closure, declared
from tollset.models.expressions import evaluated
from tollset.network.arrays import Flags, Floats
from tollset.solvers.bilevel.descent import Descent, starting_points
from tollset.solvers.bilevel.discrete import DiscreteSearch
from tollset.solvers.bilevel.follower import Finished, Follower, Response
from tollset.solvers.bilevel.preference import preference
from tollset.solvers.bilevel.problem import LeaderProblem, read_leader_problem, revenue
from tollset.solvers.bilevel.relaxation import Relaxation, relax
from tollset.solvers.certify.answer import Answer, zero_toll
from tollset.solvers.certify.check import check
from tollset.solvers.certify.status import Facts
from tollset.solvers.certify.summary import summarise
from tollset.solvers.certify.uniqueness import enforcement_notes, instability_notes
from tollset.solvers.equilibrium.assignment import Assigner, Untolled
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.solution import Start
from tollset.solvers.problem.tolerances import CONSERVATION
from tollset.solvers.runtime.monitor import OutOfTime
from tollset.solvers.tolls.policy import cost_limit, site_notes

# Descents are scaled by the gain at stake, and by no less than this share of the total cost.
LEAST_STAKE = 1e-3
# An objective this near to its bound, in proportion, is proven best, as in the toll stage.
PROVEN = 1e-6


def lead(
    model: Model, objective: Any, assigner: Assigner, earlier: Answer | None, starts: int
) -> Answer:
    problem = read_leader_problem(model, objective)
    if isinstance(objective, str) and objective == "max_operator_revenue":
        _require_a_way_out(problem)
    return _solve(model, problem, assigner, earlier, starts)


def best_listed_prices(
    model: Model,
    levels: list[Any],
    tollable: Flags,
    assigner: Assigner,
    earlier: Answer,
    starts: int,
) -> Answer:
    """The best tolls by the toll stage's objectives, among those whose own flows meet the goals."""
    sense = -1 if levels[0] is objectives.max_revenue else 1
    stated = [level for level in levels if getattr(level, "ctype", None) is pyo.Objective]
    try:
        for level in stated:
            level.deactivate()
        problem = read_leader_problem(model, leader.minimise(sense * revenue(model)))
    finally:
        for level in stated:
            level.activate()
    # Tolls that the toll stage would not use stay unused, unless a rule ties them to others.
    count = len(problem.names)
    named = problem.rules.functions.jacobian(None)[:, -len(tollable) :].sum(axis=0) > 0
    upper = problem.upper.copy()
    upper[count:] = np.where(tollable | named, upper[count:], np.maximum(problem.lower[count:], 0))
    reference = earlier.supernetwork.toll_points.gradients(
        earlier.goals.functions.jacobian(earlier.goal_flow)
    )
    judged = preference(model, levels, earlier.queue_multipliers @ reference)
    return _solve(
        model, replace(problem, upper=upper, preference=judged), assigner, earlier, starts
    )


def _solve(
    model: Model, problem: LeaderProblem, assigner: Assigner, earlier: Answer | None, count: int
) -> Answer:
    follower = Follower(problem, assigner, earlier.start if earlier else None)
    monitor = assigner.monitor
    problem = follower.problem
    with monitor.overtime():
        untolled = follower.respond(
            np.append(problem.costs.actions, 0 * problem.initial[len(problem.names) :])
        )
    if problem.caps:
        today = Untolled(
            replace(untolled.costs, queueing=untolled.queueing), untolled.routes, untolled.flow
        )
        limits = [cost_limit(cap, today.least_costs(), today.mean_costs()) for cap in problem.caps]
        problem = follower.problem = replace(problem, cost_limit=np.min(limits, axis=0))
    base = follower.respond(problem.initial)
    follower.consider(base)
    marginal = Marginal(problem.system_cost, problem.costs)
    optimum = follower.respond(problem.initial, marginal)
    ideal = marginal.cost(optimum.flow) - problem.costs.cost(optimum.flow) + optimum.queueing
    relaxed, tried, exact = Relaxation(), None, False
    with suppress(OutOfTime, Finished):
        relaxed = relax(model, problem, assigner, Start(base.costs.supernetwork, optimum.routes))
        follower.bound = relaxed.bound
        first_best = base.costs.supernetwork.toll_points.conversion @ ideal
        starts = _starts(
            problem,
            earlier,
            first_best if relaxed.toll is None or len(problem.queues) else relaxed.toll,
        )
        stake = _stake(base, optimum)
        if problem.integer.any():
            search = DiscreteSearch(follower, base, stake, relaxed.least)
            tried = search.search(starts, count)
            exact = search.is_exact
        else:
            descent = Descent(follower, base, stake, problem.box)
            descent.search(islice(starting_points(starts, problem.box, base), count))
    if not monitor.remaining and not follower.is_at_bound:
        monitor.note(f"The search was cut short: {monitor.stop_reason}.")
    assert follower.best is not None
    _require_closed(model, follower.best)
    monitor.note(*site_notes(model, follower.best.toll))
    optimum = replace(optimum, delays=0 * optimum.delays)
    answer = _conclude(follower.best, untolled, optimum, assigner)
    return _with_bounds(answer, follower.best, relaxed.bound, tried, exact)


def _starts(problem: LeaderProblem, earlier: Answer | None, ideal: Floats) -> list[Floats]:
    """The last result's decision, doing nothing, and the tolls of the best flows."""
    found, actions = [problem.initial], problem.costs.actions
    if earlier is not None and len(earlier.toll) == len(ideal):
        own = zip(problem.names, actions, strict=True)
        known = np.append([earlier.summary.variables.get(n, a) or 0 for n, a in own], earlier.toll)
        found[:0] = [known] * bool(known.any())
    tolled = (problem.box.free >= len(actions)).any()
    return found + [np.append(actions, ideal)] * bool(tolled)


def _stake(base: Response, optimum: Response) -> float:
    """The size of what the leader can gain."""
    total = base.costs.total(base.flow)
    if base.problem.named in ("min_total_cost", "max_welfare"):
        return max(abs(base.social_cost(True) - optimum.social_cost(True)), LEAST_STAKE * total)
    if base.problem.stated is None and not base.objective:
        return LEAST_STAKE**0.5 * total * base.costs.supernetwork.toll_points.money
    return abs(base.objective) or 1


def _require_a_way_out(problem: LeaderProblem) -> None:
    """Revenue has no maximum if some trips must pass a toll that has no limit."""
    s, count = problem.costs.supernetwork, len(problem.names)
    ruled = problem.rules.functions.jacobian(None)[:, -len(s.toll_points) :].sum(axis=0) > 0
    endless = np.isinf(problem.upper[count:]) & ~ruled
    captive = np.flatnonzero(s.finder.search(s.toll_points.charge @ (1.0 * endless)).least > 0)
    if len(captive) and not problem.caps:
        pairs = s.pair_names()
        raise ModelError(
            f"revenue has no maximum, since the trips {listing(pairs[w] for w in captive)} cannot "
            "avoid the tolls: limit the tolls, or let demand be elastic"
        )


def _require_closed(model: Model, best: Response) -> None:
    costs = best.costs
    flow = best.flow
    own = dict(zip(best.problem.names, best.decision, strict=False))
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


def _with_bounds(
    answer: Answer, best: Response, bound: float | None, tried: int | None, exact: bool
) -> Answer:
    """Say how far the answer can be from the best. `tried` counts the choices, if that was all."""
    summary, (value, sense), notes = answer.summary, best.values[0], []
    solved = summary.status == "solved"
    # Welfare has no natural zero, so its size is that of the cost of travel.
    size = summary.total_cost if best.problem.named == "max_welfare" else abs(value)
    # The bound is for flows that meet the goals, and is not passed by more than rounding.
    least = min(bound, sense * value) if bound is not None and solved else None
    proven = solved and (
        (tried is not None and exact)
        or (least is not None and sense * value - least <= PROVEN * size)
    )
    if tried is not None and exact and solved:
        least = sense * value
    if tried is not None:
        within = "" if exact else ", each with a local descent over what it leaves continuous"
        notes.append(f"The discrete choice is proven: all {tried:,} that count were tried{within}.")
    if not proven and not (tried is not None and exact):
        notes.append(
            "The leader's problem is not convex, so this is the best of a few local optima."
        )
    lower, upper = [None if least is None else sense * least, value][::sense]
    distance = None if least is None else (sense * value - least) / (size or 1)
    further = {"bound_distance": distance}
    if best.problem.integer.any():
        further["discrete_proven"] = tried is not None or proven
    summary = replace(
        summary,
        objective_values=[value for value, _ in best.values],
        lower_bound=lower,
        upper_bound=upper,
        proven_optimal=proven,
        local=not proven,
        notes=[*summary.notes, *notes],
        further=summary.further | further,
    )
    return replace(answer, summary=summary)


def _conclude(best: Response, untolled: Response, optimum: Response, assigner: Assigner) -> Answer:
    problem, accuracy, monitor, flow = best.problem, assigner.accuracy, assigner.monitor, best.flow
    costs = replace(best.costs, queueing=best.queueing)
    rules = problem.rules
    none = np.zeros(len(problem.goals))
    breach = rules.excess(rules.functions.values(best.point))
    broken = abs(breach) > accuracy.violation * rules.scale
    unfair = (best.cost_excess[0] > accuracy.violation).any()
    if (broken.any() or unfair) and monitor.remaining:
        names = listing(
            [rules.names[k] for k in np.flatnonzero(broken)] + problem.caps * bool(unfair)
        )
        raise ModelError(f"found no actions that the policy permits: {names} cannot be met")
    goals = replace(
        problem.goals, functions=problem.goals.functions.with_last_fixed(best.costs.actions)
    )
    checked = check(costs, goals, best.routes, flow, best.toll, none)
    queues_hold = not len(problem.queues) or check(
        costs, problem.queues, best.routes, flow, best.toll, best.delays
    ).meets_goals(accuracy)
    facts = Facts(
        finished=best.converged,
        equilibrium=checked.is_equilibrium(accuracy) and queues_hold,
        permitted=not broken.any() and not unfair,
        goals_met=checked.meets_goals(accuracy),
        # A search that was cut short has not shown that the goals are out of its reach.
        searched=bool(monitor.remaining),
    )
    monitor.note(*problem.notes, *instability_notes(costs, flow))
    if facts.status == "solved" and not len(problem.queues):
        monitor.note(
            *enforcement_notes(
                costs, goals, best.routes, flow, best.toll, accuracy, False, monitor.remaining
            )
        )
    before, now, ideal = (r.social_cost(welfare=True) for r in (untolled, best, optimum))
    gains = (
        optimum.converged
        and untolled.converged
        and before - ideal > accuracy.gap * costs.total(flow)
    )
    booths = abs(best.toll) > zero_toll(costs, best.routes, flow, accuracy)
    summary = summarise(facts, checked, costs, flow, best.toll, booths, monitor)
    summary = replace(
        summary,
        toll_shortfall=None if facts.status == "tolls_insufficient" else 0.0,
        variables=dict(zip(problem.names, (best.decision + 0.0).tolist(), strict=False)),
        further=summary.further
        | {"first_best_share": (before - now) / (before - ideal) if gains else None},
    )
    return Answer(
        costs=costs,
        goals=goals,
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
        queues=problem.queues if len(problem.queues) else None,
    )
