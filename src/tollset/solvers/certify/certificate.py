"""From any candidate to an answer: its status, its figures, and what may be said of it."""

from dataclasses import replace

import numpy as np

from tollset.network.arrays import Flags, Floats, inner
from tollset.network.diagnosis import crossing_notes
from tollset.network.supernetwork.layers import permitted_links
from tollset.notes import Note, note
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.candidate import Candidate, check
from tollset.solvers.certify.summary import Facts, Summary
from tollset.solvers.entropy.likeliest import revenue_may_tie
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.convexity import is_semidefinite
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.objectives import Findings
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor

BACK = ":back"
# Demand this near to the most that the model allows for is held back by that limit.
SATURATED = 0.999
# The multiples of the flows at which a modeller's own costs are tested for monotonicity.
SAMPLES = 1.0, 0.25, 0.5, 0.75, 1.5
# The notes that explain why goals are missed, which a search may have overcome since.
ON_FAILURE = "goals_need_cycles", "only_permitted", "more_tolls"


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


def certify(candidate: Candidate, findings: Findings, problem: Problem, monitor: Monitor) -> Answer:
    """The tolls and flows stay as they are. Gains are given if the problem has its base."""
    state, solution = candidate.state, candidate.solution
    instability = _instability_notes(state.costs, state.flow)
    facts = _facts(candidate, findings, bool(instability))
    notes = [
        *_input_notes(state),
        *one_direction_notes(candidate),
        *(solution.notes if solution else ()),
        *findings.notes,
        *candidate.notes,
        *instability,
        *_verdict_notes(candidate, findings, facts),
    ]
    if candidate.meets_goals:
        notes = [own for own in notes if own.code not in ON_FAILURE]
    summary = _summary(candidate, findings, facts, _gains(state, problem))
    return Answer(
        state=state,
        goals=candidate.stated,
        accuracy=candidate.accuracy,
        goal_flow=solution.flow if solution else state.flow,
        multipliers=candidate.multipliers,
        queue_multipliers=solution.multipliers if solution else np.zeros(len(candidate.stated)),
        adjustment=candidate.adjustment,
        summary=replace(summary, notes=notes, solve_seconds=monitor.seconds),
        history=monitor.history,
        schedule=candidate.schedule,
        queues=candidate.queues or None,
        first_stage=solution,
    )


def _facts(candidate: Candidate, findings: Findings, unstable: bool) -> Facts:
    state, solution, accuracy = candidate.state, candidate.solution, candidate.accuracy
    queues = candidate.queues
    queued = not queues or check(state, queues, state.delays).meets_goals(accuracy)
    closed = all(score.is_closed(accuracy) for score in findings.scores)
    if findings.searched:
        optimal = closed and bool(findings.scores) and candidate.meets_goals
    else:
        # Tolls that meet the goals at other flows than f* were not compared with all that do.
        # Nor were those that reproduce f* and still miss them, on a tie.
        compared = candidate.reproduces == candidate.meets_goals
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
    if findings.method == "given":
        further["given_tolls"] = True
    elif facts.status == "tolls_insufficient":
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
        blame=dict(findings.blame),
        variables=variables,
        method=findings.method,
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


def _gains(state: Equilibrium, problem: Problem) -> dict[str, float]:
    """Surplus and welfare, with their changes from the base."""
    if not problem.has_gains:
        return {}
    found, surplus, s = {}, float(figures.surplus(state).sum()), state.supernetwork
    if base := problem.policy.base:
        found["consumer_surplus_change"] = surplus - float(figures.surplus(base).sum())
        found["welfare_change"] = figures.welfare(state) - figures.welfare(base)
        if s.travellers.today or s.travellers.base:
            found["revenue_change"] = figures.revenue(state) - figures.revenue(base)
    if (curves := state.costs.curves) is not None:
        at_reference = inner(curves.reference_surplus(), s.money_per_cost)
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


def _verdict_notes(candidate: Candidate, findings: Findings, facts: Facts) -> list[Note]:
    """Why the status is what it is."""
    state, accuracy, policy = candidate.state, candidate.accuracy, candidate.policy
    notes = policy.notes(state, accuracy) if policy and facts.status != "not_converged" else []
    if (policy or candidate.solution is None) and (cycle := state.negative_cycle()):
        notes.append(note("negative_cycle", links=cycle))
    if state.stop is not None:
        return [
            *notes,
            *candidate.checked.failures(accuracy),
            note("unfinished", reason=state.stop),
        ]
    if candidate.broken:
        notes.append(note("rules_broken", rules=candidate.broken))
    is_elsewhere = not findings.searched and not candidate.reproduces
    if facts.status == "not_converged":
        if is_elsewhere:
            notes.append(note("not_reproduced", gap=candidate.at_goal_flow.part_gap))
        notes += candidate.checked.failures(accuracy)
        if candidate.queues and candidate.is_equilibrium:
            notes += check(state, candidate.queues, state.delays).failures(accuracy)
        return notes
    if facts.status == "tolls_insufficient":
        if not candidate.keeps_optimum:
            notes.append(note("not_the_optimum"))
        if facts.proven_insufficient:
            notes.append(note("proven_insufficient"))
        elif policy is not None and (findings.searched or candidate.keeps_optimum):
            notes.append(note("none_found" if findings.searched else "not_searched"))
    elif is_elsewhere:
        notes.append(note("other_flow"))
    if candidate.meets_goals and len(candidate.goals) and state.scales.jam.max() > 1:
        notes.append(note("jam"))
    if findings.method != "given" and state.toll.any() and revenue_may_tie(state.supernetwork):
        notes.append(note("revenue_rests_on_split"))
    return notes


def _instability_notes(costs: TravelCosts, flow: Floats) -> list[Note]:
    """Monotone costs have one equilibrium, and travellers who adjust to it find it."""
    index, links = costs.supernetwork.index, costs.supernetwork.index.links
    if not len(costs.edited):
        return []
    slopes = costs.jacobian(flow)
    by_car = slopes.diagonal()[links]
    for k in index.passengers:
        own = (
            slopes[index.by_layer[k, links]][:, links].diagonal()
            + index.layers[k].road_share * by_car
        )
        if (own > by_car * (1 + SOLVER)).any():
            return [note("public_slowed")]
    for share in SAMPLES if np.isin(costs.edited, links).any() else ():
        on_links = costs.jacobian(share * flow)[links][:, links]
        if np.isfinite(on_links.data).all() and not is_semidefinite(on_links + on_links.T):
            return [note("not_monotone")]
    return []
