"""From tolls to the flows that they really bring about, and to tolls that hold their goals.

Tolls in T make f* an equilibrium, but perhaps only one of many (6.5.2). The likeliest of those is
judged. Where it misses a goal, or a trace of toll decides the flow at a limit, the tolls get a
margin along (4.1), which is doubled until the tie is broken.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats
from tollset.notes import Stop, note
from tollset.solvers.bilevel.prices import LinearRules
from tollset.solvers.bilevel.problem import LeaderProblem
from tollset.solvers.certify.certificate import Candidate
from tollset.solvers.entropy.split import likeliest, revenue_may_tie, shared_loads
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner, QueuesOverflow
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.side_constraints import row_norms, typical_loads
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start

# A limit hangs on level links if a trace of toll, this share of a tie, moves its flow noticeably.
TRACE = 0.03
# That is by this share, which takes a far larger change in tolls on any congested link.
HANGING = 0.01
# After so many doublings, a change in tolls is no mere margin, and is left to the search.
MOST_MARGINS = 7


def of_given_tolls(
    problem: Problem, toll: Floats, assigner: Assigner, start: Start | None
) -> Candidate:
    """No goal has a say in the flows. One counts as met if the gap cannot tell it from met."""
    costs, queues = problem.flows.costs, problem.queues
    state = assigner.equilibrium(costs, toll, start, queues, is_near=start is not None)
    given = Candidate(state, problem.flows.goals, assigner.accuracy, None, problem.resting)
    given = replace(given, queues=queues).at_flows(state)
    found = _likeliest(given, assigner)
    if _meeting_goals(found, assigner) is found:
        return found
    violation = JUST_INSIDE * found.checked.max_violation
    return replace(found, accuracy=replace(found.accuracy, violation=violation))


def of_offered_tolls(offered: Candidate, assigner: Assigner) -> Candidate:
    """Without the tolls that are too small to need a booth, unless a rule or a goal needs them."""
    toll = offered.state.toll
    is_noise = abs(toll) <= offered.state.scales.zero_toll(offered.accuracy)
    clean = _from_goal_flow(offered, np.where(is_noise, 0, toll), assigner)
    if clean.is_solved or not toll[is_noise].any():
        return clean
    return noisy if (noisy := _from_goal_flow(offered, toll, assigner)).is_solved else clean


def _from_goal_flow(offered: Candidate, toll: Floats, assigner: Assigner) -> Candidate:
    """f* stands for the real flows if it is an equilibrium, and its goals hold at those too."""
    found = replace(offered, state=offered.state.under(toll))
    if offered.policy is None and not offered.is_equilibrium:
        # The first stage is shown as it is, even where its multipliers cannot be charged.
        return found
    if not found.is_equilibrium:
        return under(found, toll, assigner)
    shown = settled(found, assigner)
    if shown.is_solved and len(shown.goals) and not (found.state.stop or _is_priced(found).any()):
        # Where costs are all but level, the gap hides how far traffic would still move.
        with assigner.monitor.muted():
            real = _solved(shown, toll, assigner)
        if real.is_equilibrium and real.checked.max_violation > real.accuracy.flow_error:
            real = settled(real, assigner)
            return shown if real.is_solved else real
    return shown


def under(
    candidate: Candidate, toll: Floats, assigner: Assigner, afresh: bool = False
) -> Candidate:
    """Settled at the equilibrium under these tolls."""
    return settled(_solved(candidate, toll, assigner, afresh), assigner)


def settled(candidate: Candidate, assigner: Assigner) -> Candidate:
    """At the likeliest flows. Their last digits, which the gap leaves open, suit the goals."""
    state, accuracy = candidate.state, candidate.accuracy
    found = _likeliest(candidate, assigner)
    if candidate.is_at_goal_flow and accuracy.violation < (drift := found.drift) <= accuracy.drift:
        # An optimum that is reached as closely as flows are known is shown as it is.
        found = _likeliest(candidate, assigner, shared_loads(state.supernetwork))
        found = replace(found, notes=(note("optimum_on_tie", share=drift),))
    return _meeting_goals(found, assigner)


def _is_priced(candidate: Candidate) -> Flags:
    """The goals that a schedule holds, or a toll that divides the bin of a spread."""
    found = np.full(len(candidate.goals), candidate.schedule > 0)
    if candidate.state.supernetwork.travellers.has_spread and candidate.offered is not None:
        found |= candidate.offered != 0
    return found


def _solved(
    candidate: Candidate, toll: Floats, assigner: Assigner, afresh: bool = False
) -> Candidate:
    old, queues = candidate.state, candidate.queues
    costs = replace(old.costs, queueing=0.0) if queues else old.costs
    with assigner.monitor.overtime():
        start, stage = None if afresh else old.start, "real equilibrium"
        state = assigner.equilibrium(costs, toll, start, queues, stage=stage, is_near=not afresh)
    # The check judges these flows, which may be good enough before their last digit.
    return candidate.at_flows(replace(state, stop=old.stop))


def _likeliest(candidate: Candidate, assigner: Assigner, free: Flags | None = None) -> Candidate:
    state, free = candidate.state, candidate.free if free is None else free
    if not free.any() or state.stop or not candidate.is_equilibrium:
        return candidate
    priced = candidate.goals.functions.jacobian(state.flow)[_is_priced(candidate)]
    kept = [sparse.diags_array(1 / row_norms(priced)) @ priced]
    if candidate.queues:
        kept.append(candidate.queues.functions.jacobian(state.flow))
    split = likeliest(state, assigner, free, *kept)
    if (found := candidate.at_flows(replace(split, stop=None))).is_equilibrium:
        return found
    # The split is unfinished, which leaves no verdict on a goal that depends on it.
    stop = (split.stop or Stop.STALLED) if candidate.may_tie.any() else None
    return replace(candidate, state=replace(state, stop=stop))


def _meeting_goals(candidate: Candidate, assigner: Assigner) -> Candidate:
    """The same equilibrium to within the gap, but meeting the goals that it misses by a hair.

    They are imposed as side constraints. Their multipliers are then dropped, and the check decides.
    """
    state, goals, accuracy = candidate.state, candidate.goals, candidate.accuracy
    if state.stop or candidate.queues or candidate.checked.max_violation <= accuracy.violation:
        return candidate
    # Nothing but the check would keep a goal from steering flows that tie.
    near = np.where(candidate.may_tie, accuracy.flow_error, accuracy.near_miss)
    # A tiny limit is known no better than one of zero, whose scale is a typical pair's trips.
    one_pair = sparse.diags_array(typical_loads(state.supernetwork)[0])
    typical = row_norms(goals.functions.jacobian(state.flow) @ one_pair)
    if (abs(candidate.missed) > near * np.maximum(typical / goals.scale, 1)).any():
        return candidate
    with assigner.monitor.muted(), suppress(QueuesOverflow):
        held = assigner.equilibrium(state.costs, state.toll, state.start, goals)
        other = candidate.at_flows(replace(state, routes=held.routes, flow=held.flow))
        if other.is_equilibrium and other.meets_goals:
            return other
    return candidate


def with_likeliest_goal_flow(
    solution: SideConstrainedEquilibrium, assigner: Assigner
) -> SideConstrainedEquilibrium:
    """The toll stage counts the payers at f*, so their split must not be left to chance."""
    state, goals = solution.state, solution.goals
    if not (revenue_may_tie(solution.supernetwork) and solution.chargeable and state.toll.any()):
        return solution
    found = likeliest(state, assigner, shared_loads(solution.supernetwork))
    missed = goals.violation(goals.functions.values(found.flow)) > solution.accuracy.aimed_violation
    return solution if found.stop or missed else replace(solution, state=found)


def wanted_margin(candidate: Candidate, assigner: Assigner) -> Floats:
    """For the goals that are missed, or that hang on links whose cost is all but level."""
    state, goals, accuracy = candidate.state, candidate.goals, candidate.accuracy
    if not candidate.meets_goals or not len(goals) or _is_priced(candidate).any():
        return _least_margin(candidate)
    values = goals.functions.values(state.flow)
    lower, upper = goals.tight(values, accuracy.flow_error)
    if not (side := 1.0 * upper - lower).any():
        return np.zeros(len(state.toll))

    def moved(trial: Candidate) -> Flags:
        change = goals.functions.values(trial.state.flow) - values
        return np.asarray(
            trial.is_equilibrium & (side != 0) & (abs(change) > HANGING * goals.scale)
        )

    # Only a lower toll can move the flow on a closed road.
    way = np.where(abs(values) > accuracy.flow_error * goals.scale, side, -side)
    with assigner.monitor.muted():
        trace = _tolls_for(candidate, TRACE * accuracy.tie * way)
        trial = _solved(candidate, state.toll + trace, assigner)
        if (moved(trial) & candidate.may_tie).any():
            trial = _likeliest(trial, assigner)
    return _tolls_for(candidate, accuracy.margin * side * moved(trial))


def _least_margin(candidate: Candidate) -> Floats:
    """Along (4.1) for the goals that are missed, and towards the marginal tolls for an optimum."""
    state, solution, accuracy = candidate.state, candidate.solution, candidate.accuracy
    missed = candidate.missed * (abs(candidate.missed) > accuracy.violation)
    # A goal that is missed by a small share needs no more than that share of a trip's cost.
    found = _tolls_for(candidate, np.clip(missed, -accuracy.margin, accuracy.margin))
    if solution is not None and not candidate.keeps_optimum:
        towards = solution.state.toll - state.toll
        found += accuracy.margin * towards / (abs(towards / state.scales.trip_toll).max() or 1)
    return found


def _tolls_for(candidate: Candidate, multipliers: Floats) -> Floats:
    """Those of (4.1), where each goal's largest is this share of the cost of a trip."""
    state = candidate.state
    rows = state.supernetwork.toll_points.gradients(candidate.goals.functions.jacobian(state.flow))
    largest = row_norms(rows @ sparse.diags_array(1 / state.scales.trip_toll))
    return np.asarray(multipliers / largest @ rows)


def with_margin(
    candidates: list[Candidate], step: Floats, problem: LeaderProblem, assigner: Assigner
) -> list[Candidate]:
    """With this `step` on the tolls, and any more that the goals then need; or else as they are.

    Any tolls that a rule ties to those follow, and the leader's actions stay.
    """
    first, rules, count = candidates[0], LinearRules.of(problem), len(problem.names)
    decision, factor = problem.decision(first.variables, first.state.toll), np.ones(len(step))
    staying = {j: (decision[j], decision[j]) for j in np.flatnonzero(problem.acts[:count]).tolist()}
    for _ in range(MOST_MARGINS):
        wish = decision + np.append(np.zeros(count), factor * step)
        # A toll that is to move outweighs all that have to follow it.
        weight = np.where(wish != decision, float(len(wish)), problem.is_toll)
        moved = rules.nearest(wish, weight, np.inf, staying)
        if moved is None or np.array_equal(moved[count:], decision[count:]):
            break
        decision, chosen = moved, dict(zip(problem.names, moved.tolist(), strict=False))
        each = (replace(own, variables={**own.variables, **chosen}) for own in candidates)
        solved = (_solved(own, moved[count:], assigner) for own in each)
        found = [_likeliest(own, assigner) for own in solved]
        if all(own.is_solved for own in found):
            return found
        worst = max(own.checked.max_violation for own in found)
        if worst > first.accuracy.near_miss and all(own.is_solved for own in candidates):
            # The traffic has gone to other level links, which have limits too.
            break
        factor[step != 0] *= 2
        step = np.sum(list(map(_least_margin, found)), axis=0)
    return candidates
