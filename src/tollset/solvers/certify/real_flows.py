"""The flows that tolls really produce: those of the two stages, and given ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tollset.network.arrays import Floats
from tollset.solvers.certify.candidate import Candidate
from tollset.solvers.certify.uniqueness import may_differ
from tollset.solvers.entropy.classes import can_swap_routes, likeliest
from tollset.solvers.equilibrium.assignment import Assigner, QueuesOverflow
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.problem.tolerances import PART_GAP
from tollset.solvers.tolls.phases import Tolls

# A goal that is missed by less than this multiple of the flows' error may be met within the gap.
NEAR_MISS = 10


def of_first_stage(solution: SideConstrainedEquilibrium) -> Candidate:
    """f* under its own multipliers, whatever the check says."""
    candidate = Candidate(
        solution.under(solution.toll), solution.problem.goals, solution.accuracy, None, {}, solution
    )
    return _without_noise(replace(candidate, offered=solution.multipliers), None)


def of_second_stage(
    solution: SideConstrainedEquilibrium, tolls: Tolls, assigner: Assigner
) -> Candidate:
    """The tolls at f* if that passes the check, and otherwise at their own equilibrium."""
    found = tolls.found
    assert found is not None
    goals, state = solution.problem.goals, solution.under(found.toll)
    candidate = Candidate(
        state, goals, solution.accuracy, tolls.policy, found.auxiliary, solution, found.multipliers
    )
    assigner = replace(assigner, accuracy=solution.accuracy)
    candidate = _without_noise(candidate, assigner)
    return candidate if candidate.is_equilibrium else _settled(candidate, assigner)


def of_given_tolls(
    problem: Problem, toll: Floats, assigner: Assigner, start: Start | None
) -> Candidate:
    state = assigner.equilibrium(
        problem.flows.costs, toll, start, problem.queues, is_near=start is not None
    )
    found = Candidate(state, problem.flows.goals, assigner.accuracy, variables=problem.resting)
    return _meeting_goals(found.at_flows(state), assigner)


def _settled(candidate: Candidate, assigner: Assigner) -> Candidate:
    state = candidate.state
    with assigner.monitor.overtime():
        real = assigner.equilibrium(state.costs, state.toll, state.start, stage="real equilibrium")
    # The check judges these flows, which may be good enough before their last digit.
    return candidate.at_flows(replace(real, stop=None))


def _without_noise(candidate: Candidate, assigner: Assigner | None) -> Candidate:
    """Tolls too small to need a booth become zero, if the others do as well without them."""
    solution, toll, accuracy = candidate.solution, candidate.state.toll, candidate.accuracy
    assert solution is not None
    noise = (toll != 0) & (abs(toll) <= solution.scales.zero_toll(accuracy))
    if not noise.any():
        return candidate
    clean = replace(candidate, state=solution.under(np.where(noise, 0, toll)))
    before = max(candidate.checked.relative_gap, accuracy.gap / PART_GAP)
    # Where costs are flat, a tiny multiplier may be what holds a goal.
    holds = (
        len(solution.goals)
        and solution.toll[noise].any()
        and clean.checked.relative_gap > 2 * before
    )
    if holds or not clean.is_equilibrium:
        if assigner is None:
            return candidate
        real = _settled(clean, assigner)
        if holds and real.checked.max_violation > NEAR_MISS * accuracy.violation:
            return candidate
        clean = clean if clean.is_equilibrium else real
    return clean if clean.is_equilibrium and clean.is_no_worse_than(candidate) else candidate


def _meeting_goals(candidate: Candidate, assigner: Assigner) -> Candidate:
    """Tolls meet the goals if any of their equilibria does, as in a solve.

    Others can exist where costs are flat, and within the gap. To find one, the goals are imposed as
    side constraints. Their multipliers are then dropped, and the check decides.
    """
    state, goals, accuracy = candidate.state, candidate.goals, candidate.accuracy
    if state.stop or len(state.delays) or candidate.meets_goals:
        return candidate
    missed = abs(goals.excess(goals.functions.values(state.flow))) / goals.scale
    if (missed[~may_differ(state, goals)] > NEAR_MISS * accuracy.flow_error).any():
        return candidate
    with assigner.monitor.muted(), suppress(QueuesOverflow):
        held = assigner.equilibrium(state.costs, state.toll, state.start, goals)
        other = candidate.at_flows(replace(state, routes=held.routes, flow=held.flow))
        if other.is_equilibrium and other.meets_goals:
            return other
    return candidate


def with_likeliest_split(candidate: Candidate, assigner: Assigner) -> Candidate:
    """Classes that tie share their routes with the greatest entropy that keeps goals and rules."""
    state = candidate.state
    if state.stop or not can_swap_routes(state.supernetwork) or not candidate.is_equilibrium:
        return candidate
    for kept in None, candidate.goals:
        # The check judges these flows, which may be good enough before their last digit.
        found = replace(candidate, state=replace(likeliest(state, assigner, kept), stop=None))
        if found.is_no_worse_than(candidate):
            return found
    return candidate
