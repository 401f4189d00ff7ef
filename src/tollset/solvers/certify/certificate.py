"""From any candidate to an answer: its status, its figures, and what may be said of it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tollset.network.arrays import Flags, Floats, inner
from tollset.network.diagnosis import crossing_notes
from tollset.network.supernetwork.layers import permitted_links
from tollset.notes import Note, note
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.candidate import Candidate, check
from tollset.solvers.certify.summary import Facts, Summary
from tollset.solvers.certify.uniqueness import (
    enforcement_notes,
    instability_notes,
    may_differ,
    revenue_notes,
    with_optimum,
)
from tollset.solvers.entropy.split import can_swap_routes, likeliest, revenue_may_tie
from tollset.solvers.equilibrium.assignment import Assigner, QueuesOverflow
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.objectives import Findings, Named
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, Start
from tollset.solvers.problem.tolerances import PART_GAP
from tollset.solvers.runtime import OutOfTime
from tollset.solvers.tolls.phases import Tolls

# A goal that is missed by less than this multiple of the flows' error may be met within the gap.
NEAR_MISS = 10
BACK = ":back"
# Demand this near to the most that the model allows for is held back by that limit.
SATURATED = 0.999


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


def one_direction_notes(candidate: Candidate) -> list[Note]:
    """For tolls, goals and bans that cover two-way links, but never in the other direction."""
    s = candidate.state.supernetwork
    ids, index = s.network.link_ids, s.index
    if not any(isinstance(link, str) and link.endswith(BACK) for link in ids):
        return []
    position = {str(link): a for a, link in enumerate(ids)}
    twins = [
        (position.get(n.removesuffix(BACK)), a) for n, a in position.items() if n.endswith(BACK)
    ]
    if not (twins := [pair for pair in twins if pair[0] is not None]):
        return []
    forth, back = np.array(twins).T

    def on_links(loads: Flags) -> Flags:
        counted = np.isin(index.links, index.place_of[loads[index.roads]])
        return np.asarray(index.by_period(counted).any(axis=0))

    rows = candidate.stated.functions.jacobian(None)
    covered = {"The goals": on_links(rows.sum(axis=0) > 0)}
    if candidate.solution is None:
        covered["The tolls"] = on_links(candidate.state.toll_cost != 0)
    for own in s.travellers.classes:
        covered[f"The bans on {own.name}"] = ~permitted_links(s.network, own.links)
    return [
        note("one_direction", subject=subject, links=[ids[a] for a in back[flags[forth]]])
        for subject, flags in covered.items()
        if flags[forth].any() and not flags[back].any()
    ]


def certify(
    candidate: Candidate,
    findings: Findings,
    problem: Problem,
    assigner: Assigner,
    schedule: float = 0.0,
) -> Answer:
    """The tolls stay as they are. `schedule` is the slope of a price schedule (footnote 11)."""
    assigner = replace(assigner, accuracy=candidate.accuracy)
    candidate = with_likeliest_split(candidate, assigner)
    state, solution, monitor = candidate.state, candidate.solution, assigner.monitor
    instability = instability_notes(state.costs, state.flow)
    facts = _facts(candidate, findings, problem.queues, bool(instability))
    blame, blaming = findings.blame() if facts.status == "tolls_insufficient" else ({}, [])
    notes = [
        *_input_notes(state),
        *one_direction_notes(candidate),
        *(solution.notes if solution else ()),
        *findings.notes,
        *blaming,
        *instability,
        *_verdict_notes(candidate, findings, facts, problem.queues),
    ]
    if facts.status in ("solved", "goals_adjusted") and not len(problem.queues):
        notes += _enforcement_notes(candidate, schedule, monitor.remaining)
    if facts.status != "not_converged":
        notes += revenue_notes(state, candidate.accuracy, monitor.remaining)
    summary = _summary(candidate, findings, facts, _gains(state, problem, assigner))
    none = np.zeros(len(candidate.stated))
    return Answer(
        costs=state.costs,
        goals=candidate.stated,
        accuracy=candidate.accuracy,
        routes=state.routes,
        flow=state.flow,
        toll=state.toll,
        goal_flow=solution.flow if solution else state.flow,
        multipliers=candidate.multipliers,
        queue_multipliers=solution.multipliers if solution else none,
        adjustment=candidate.adjustment,
        summary=replace(summary, blame=blame, notes=notes, solve_seconds=monitor.seconds),
        history=monitor.history,
        schedule=schedule,
        queues=problem.queues if len(problem.queues) else None,
    )


def _facts(
    candidate: Candidate, findings: Findings, queues: SideConstraints, unstable: bool
) -> Facts:
    state, solution, accuracy = candidate.state, candidate.solution, candidate.accuracy
    queued = not len(queues) or check(state, queues, state.delays).meets_goals(accuracy)
    closed = all(score.is_closed(accuracy) for score in findings.scores)
    if findings.searched:
        optimal = closed and bool(findings.scores) and candidate.meets_goals
    else:
        # Tolls that meet the goals at other flows than f* were not compared with all that do.
        compared = candidate.reproduces or not candidate.meets_goals
        chosen = bool(findings.scores) or candidate.policy is None
        optimal = closed and chosen and compared and solution is not None and not solution.local
    return Facts(
        finished=state.stop is None,
        equilibrium=candidate.is_equilibrium and queued,
        permitted=not candidate.broken,
        goals_met=candidate.meets_goals,
        adjusted=solution is not None and bool(solution.adjusted.any()),
        exhausted=findings.exhausted,
        optimal=optimal and not unstable,
        impossible=findings.impossible and not unstable,
    )


def _summary(
    candidate: Candidate, findings: Findings, facts: Facts, gains: dict[str, float]
) -> Summary:
    state, solution, checked = candidate.state, candidate.solution, candidate.checked
    s, variables = state.supernetwork, dict(candidate.variables)
    if own := candidate.stated.variables:
        variables |= zip(own.names, own.value.tolist(), strict=True)
    lower = upper = None
    for score in findings.scores[:1]:
        lower, upper = (score.valid_bound(candidate.accuracy), score.value)[:: score.sense]
    further: dict[str, float | None] = {**gains, **findings.figures}
    if s.travellers.modes:
        further["public_trips"] = float(s.public_trips(state.flow).sum())
        further["fare_revenue"] = inner(s.fare_cost, s.money_weights @ state.flow)
    if facts.status == "tolls_insufficient" and "given_tolls" not in further:
        further["proven_insufficient"] = facts.proven_insufficient
    return Summary(
        status=facts.status,
        beckmann=state.costs.beckmann(state.flow),
        total_cost=figures.total_cost(state),
        revenue=figures.revenue(state),
        booths=s.index.booths(abs(state.toll) > state.scales.zero_toll(candidate.accuracy)),
        max_toll=float(state.toll.max()),
        min_toll=float(state.toll.min()),
        trips=float(s.trips_made(state.flow).sum()),
        conservation=checked.conservation,
        relative_gap=checked.relative_gap,
        max_violation=checked.max_violation,
        complementarity=checked.complementarity,
        adjustment_norm=solution.adjustment_norm if solution else 0.0,
        adjustment_lower_bound=min(solution.adjustment_bound, solution.adjustment_norm)
        if solution
        else 0.0,
        toll_shortfall=_shortfall(candidate, findings, facts),
        objective_values=[score.value for score in findings.scores],
        lower_bound=lower,
        upper_bound=upper,
        proven_optimal=facts.proven_optimal,
        local=bool(solution and solution.local) or (findings.searched and not facts.proven_optimal),
        variables=variables,
        further=further,
    )


def _shortfall(candidate: Candidate, findings: Findings, facts: Facts) -> float | None:
    """Phase I's figure, or else what travellers at f* could save under these tolls."""
    if (solution := candidate.solution) is None:
        return 0.0 if findings.searched and facts.status != "tolls_insufficient" else None
    if candidate.policy is None or (facts.goals_met and candidate.reproduces):
        return 0.0
    if findings.shortfall is not None:
        return findings.shortfall
    return max(candidate.at_goal_flow.relative_gap, 0) * solution.problem.costs.total(solution.flow)


def _gains(state: Equilibrium, problem: Problem, assigner: Assigner) -> dict[str, float]:
    """Surplus and welfare, with their changes from the base."""
    curves, leader, travellers = state.costs.curves, problem.leader, state.supernetwork.travellers
    is_stated = travellers.today or travellers.base
    if not (curves or is_stated or (leader and leader.named is Named.WELFARE)):
        return {}
    found, surplus = {}, float(figures.surplus(state).sum())
    with suppress(OutOfTime):
        base = problem.base
        if base.toll.any() and revenue_may_tie(base.supernetwork):
            base = likeliest(base, assigner)
        found["consumer_surplus_change"] = surplus - float(figures.surplus(base).sum())
        found["welfare_change"] = figures.welfare(state) - figures.welfare(base)
        if is_stated:
            found["revenue_change"] = figures.revenue(state) - figures.revenue(base)
    if curves is not None:
        at_reference = inner(curves.reference_surplus(), state.supernetwork.money_per_cost)
        if np.isfinite(at_reference):
            found["consumer_surplus"] = surplus + at_reference
            found["welfare"] = figures.welfare(state) + at_reference
    return found


def _input_notes(state: Equilibrium) -> list[Note]:
    """What the network and the demand give cause to say, at these flows."""
    s, flow, curves = state.supernetwork, state.flow, state.costs.curves
    arriving = float(s.car_equivalents(flow).sum())
    crossings = crossing_notes(
        s.network, s.demands, s.index.by_period(flow[s.index.links]).sum(axis=0), arriving
    )
    notes = [note("input", text=text) for text in (*s.network.notes, *crossings)]
    if curves is not None:
        if (free := np.flatnonzero(curves.travel_cost == 0)).size:
            names = s.pair_names()
            notes.append(note("free_travel", pairs=[names[w] for w in free]))
        saturated = flow[s.index.trips] > SATURATED * s.graph.demand
        notes += [note("demand_saturated")] * bool(saturated[curves.elasticity > 0].any())
    if s.added is not None:
        notes.append(note("routes_added", count=len(s.added)))
    return notes


def _verdict_notes(
    candidate: Candidate, findings: Findings, facts: Facts, queues: SideConstraints
) -> list[Note]:
    """Why the status is what it is."""
    state, accuracy, policy = candidate.state, candidate.accuracy, candidate.policy
    notes = policy.notes(state, accuracy) if policy and facts.status != "not_converged" else []
    if (policy or candidate.solution is None) and (cycle := state.negative_cycle()):
        notes.append(note("negative_cycle", links=cycle))
    if state.stop is not None:
        notes += [*candidate.checked.failures(accuracy), note("unfinished", reason=state.stop)]
    elif candidate.broken:
        notes.append(note("rules_broken", rules=candidate.broken))
    if facts.status == "not_converged":
        if facts.finished and not findings.searched and not candidate.reproduces:
            notes.append(note("not_reproduced", gap=candidate.at_goal_flow.part_gap))
        elif candidate.drifts:
            notes.append(note("drift"))
        notes += candidate.checked.failures(accuracy) * facts.finished
        if len(queues) and candidate.is_equilibrium and facts.finished:
            notes += check(state, queues, state.delays).failures(accuracy)
    elif facts.status == "tolls_insufficient":
        notes += [note("not_the_optimum")] * (not candidate.keeps_optimum)
        if facts.proven_insufficient:
            notes.append(note("proven_insufficient"))
        elif policy is not None and (findings.searched or candidate.keeps_optimum):
            notes.append(note("none_found" if findings.searched else "not_searched"))
    elif not findings.searched and not candidate.reproduces:
        notes.append(note("other_flow"))
    return notes


def _enforcement_notes(candidate: Candidate, schedule: float, seconds: float) -> list[Note]:
    state, goals = candidate.state, candidate.goals
    notes = [note("jam")] * bool(len(goals) and state.scales.jam.max() > 1)
    if candidate.solution is not None:
        goals = with_optimum(goals, candidate.solution.problem, state.flow, state.toll)
    return notes + enforcement_notes(state, goals, candidate.accuracy, schedule > 0, seconds)
