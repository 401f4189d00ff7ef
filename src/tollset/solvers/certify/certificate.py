"""From tolls and the flows that they are said to produce to an answer, with its status.

The check starts from the answer alone, with shortest paths of its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
from pyomo.core.base.component import Component

from tollset.network.arrays import Flags, Floats, inner, owners, totals
from tollset.network.diagnosis import crossing_notes
from tollset.network.supernetwork.layers import permitted_links
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
from tollset.solvers.certify.answer import Answer, Facts, Summary
from tollset.solvers.entropy.split import free_loads, revenue_may_tie
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Findings, Problem
from tollset.solvers.problem.convexity import is_semidefinite
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.policy import Policy, Values
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, target_scales
from tollset.solvers.problem.tolerances import CONSERVATION, PART_GAP, SOLVER, Accuracy
from tollset.solvers.runtime import Monitor


@dataclass(frozen=True)
class Check:
    """Conservation is relative to total demand, a violation to its goal's scale, the rest to cost.

    `part_gap` is the largest relative gap of any independent part of the network.
    """

    conservation: float
    relative_gap: float
    part_gap: float
    max_violation: float
    complementarity: float

    def is_equilibrium(self, accuracy: Accuracy) -> bool:
        has_gap = (
            abs(self.relative_gap) <= accuracy.gap and self.part_gap <= PART_GAP * accuracy.gap
        )
        return self.conservation <= CONSERVATION and has_gap

    def is_near_equilibrium(self, accuracy: Accuracy) -> bool:
        """Whether the flows are an equilibrium as closely as a goal has to be met."""
        return max(abs(self.relative_gap), self.part_gap) <= max(accuracy.violation, accuracy.gap)

    def meets_goals(self, accuracy: Accuracy) -> bool:
        return max(self.max_violation, self.complementarity) <= accuracy.violation

    def failures(self, accuracy: Accuracy) -> list[Note]:
        """Each test that fails, with its figure and its limit."""
        part_gap = 0 if self.part_gap == self.relative_gap else self.part_gap
        tests = {
            "the share of the flow that is lost": (self.conservation, CONSERVATION),
            "the relative gap": (abs(self.relative_gap), accuracy.gap),
            "the gap in a separate part of the network": (part_gap, PART_GAP * accuracy.gap),
            "the violation of a goal": (self.max_violation, accuracy.violation),
            "the error in complementarity": (self.complementarity, accuracy.violation),
        }
        failed = ((test, *pair) for test, pair in tests.items() if not pair[0] <= pair[1])
        return [
            note("failed_check", test=t, value=value, limit=limit) for t, value, limit in failed
        ]


def check(state: Equilibrium, goals: SideConstraints, multipliers: Floats) -> Check:
    supernetwork, routes, flow = state.supernetwork, state.routes, state.flow
    cost, total, demand = state.generalised_cost, state.costs.total(flow), supernetwork.graph.demand
    values = goals.functions.values(flow)
    errors = _imbalance(supernetwork, flow), routes.served() - demand, routes.loads() - flow
    lost = max(*(abs(error).max(initial=0) for error in errors), -routes.flow.min(initial=0))
    shortest, scales = supernetwork.finder.search(cost), state.scales
    gap = part_gap = (inner(cost, flow) - shortest.total(demand)) / total
    if len(scales.total) > 1:
        part_gap = float((scales.excess_by_part(routes, cost, shortest.least) / scales.total).max())
    # Tolls may be as large as they like, so each multiplier is judged by the revenue at stake.
    stake = total + inner(abs(multipliers), goals.scale)
    return Check(
        conservation=float(lost / (demand.sum() or 1)),
        relative_gap=gap,
        part_gap=part_gap,
        max_violation=goals.violation(values),
        complementarity=inner(abs(multipliers), goals.slack(values, multipliers)) / stake,
    )


def _imbalance(supernetwork: Supernetwork, flow: Floats) -> Floats:
    """Outflow less inflow less net demand, with each zone's nodes taken as one."""
    network, (origin, destination) = supernetwork.roads, supernetwork.zones_on_roads()
    count = len(network.node_ids)
    place = np.arange(count)
    place[network.zones.node] = count + owners(network.zones.start)
    starts = np.append(place[network.tail], count + destination)
    ends = np.append(place[network.head], count + origin)
    # With each trip's way back, the flow must be a circulation.
    volume = np.append(flow[supernetwork.index.links], supernetwork.car_equivalents(flow))
    size = count + len(network.zones.ids)
    return totals(starts, volume, size) - totals(ends, volume, size)


@dataclass(frozen=True, eq=False)
class Candidate:
    """Every answer is one of these before it is certified.

    Attributes:
        stated: the goals before any adjustment, with their own variables at their values.
        policy, variables: the rules that the tolls are held to, and the values of what they use.
        solution: the first stage, if there was one.
        offered: the multipliers that give these tolls by (4.1), if any do.
        schedule: the slope of a price schedule (footnote 11).
    """

    state: Equilibrium
    stated: SideConstraints
    accuracy: Accuracy
    policy: Policy | None = None
    variables: Values = field(default_factory=dict)
    solution: SideConstrainedEquilibrium | None = None
    offered: Floats | None = None
    queues: SideConstraints | None = None
    schedule: float = 0.0
    notes: tuple[Note, ...] = ()

    def at_flows(self, state: Equilibrium) -> Self:
        """At other flows, with the goals' own variables as they best suit those."""
        values = self.goals.best_values(state.flow)
        return replace(self, state=state, stated=self.stated.at(values))

    @cached_property
    def goals(self) -> SideConstraints:
        return (
            self.stated if self.solution is None else self.stated.adjusted(self.solution.adjustment)
        )

    @property
    def adjustment(self) -> Floats:
        """Without what is only rounding, unless these flows need that too to meet their goal."""
        if (solution := self.solution) is None:
            return np.zeros(len(self.stated))
        excess = self.stated.excess(self.stated.functions.values(self.state.flow))
        needed = (abs(excess) > self.accuracy.violation * self.stated.scale) & self.meets_goals
        return np.where(solution.adjusted | needed, solution.adjustment, 0)

    @property
    def is_at_goal_flow(self) -> bool:
        return self.solution is not None and self.state.flow is self.solution.flow

    @cached_property
    def multipliers(self) -> Floats:
        """A goal that the flows leave slack has none (5.1d)."""
        goals, offered, tolerance = self.goals, self.offered, self.accuracy.violation
        if offered is None:
            return np.zeros(len(goals))
        values = goals.functions.values(self.state.flow)
        is_first_stage = self.policy is None and self.is_at_goal_flow
        if is_first_stage or goals.violation(values) > tolerance:
            return offered
        return np.where(goals.slack(values, offered) > tolerance * goals.scale, 0, offered)

    @cached_property
    def checked(self) -> Check:
        return check(self.state, self.goals, self.multipliers)

    @cached_property
    def at_goal_flow(self) -> Check:
        """The check of f* under these tolls."""
        if self.solution is None or self.is_at_goal_flow:
            return self.checked
        return check(
            self.solution.state.under(self.state.toll), self.solution.goals, self.multipliers
        )

    @property
    def reproduces(self) -> bool:
        """Whether f* is an equilibrium under these tolls, but for its own noise."""
        return self.at_goal_flow.is_near_equilibrium(self.accuracy)

    @cached_property
    def drift(self) -> float:
        """The share by which ties leave the flows worse than an optimum, or off it on its links."""
        if (solution := self.solution) is None or self.is_at_goal_flow:
            return 0.0
        problem, flow, links = solution.problem, self.state.flow, solution.supernetwork.index.links
        if not problem.pinned.all():
            tied = problem.pinned & self.free[links]
            return float(self._off_goal_flow[tied].max(initial=0))
        # The slope at the midpoint gives the change exactly where the objective is quadratic.
        gradient, size = problem.objective_slope((solution.flow + flow) / 2)
        return inner(gradient, flow - solution.flow) / size

    @property
    def _off_goal_flow(self) -> Floats:
        """For each link, as a share of the scale of a target there."""
        assert self.solution is not None
        s, goal_flow = self.solution.supernetwork, self.solution.flow
        return (abs(self.state.flow - goal_flow) / target_scales(s, goal_flow))[s.index.links]

    @property
    def keeps_optimum(self) -> bool:
        """An optimum's goal is f* itself, on its links, or other flows that are nearly as good."""
        if (solution := self.solution) is None or solution.problem.optimum is None:
            return True
        is_held = (self._off_goal_flow[solution.problem.pinned] <= self.accuracy.violation).all()
        return bool(is_held) or (self.reproduces and self.drift <= self.accuracy.drift)

    @property
    def missed(self) -> Floats:
        """How far each goal lies above its limit, or (negative) below it, over its scale."""
        goals = self.goals
        return goals.excess(goals.functions.values(self.state.flow)) / goals.scale

    @property
    def missed_names(self) -> list[str]:
        names = compress(self.goals.names, abs(self.missed) > self.accuracy.violation)
        return [*names] if self.keeps_optimum else [*names, "the optimum"]

    @cached_property
    def free(self) -> Flags:
        """The loads in which the equilibria under these tolls may differ."""
        return free_loads(self.state, self.stated.counted)

    @property
    def may_tie(self) -> Flags:
        """The goals whose values need not be the same in all equilibria under these tolls."""
        return np.asarray(self.goals.functions.jacobian(None) @ self.free > 0)

    @property
    def meets_goals(self) -> bool:
        return self.checked.meets_goals(self.accuracy) and self.keeps_optimum

    @cached_property
    def broken(self) -> list[Component]:
        """The rules that do not hold. Flows that differ from f* only by its noise break no more."""
        found, solution = self._broken_at(self.state), self.solution
        if not found or solution is None or self.is_at_goal_flow:
            return found
        noise = self.accuracy.flow_error * self.state.flow.max()
        if (
            self.reproduces
            and self.meets_goals
            and abs(self.state.flow - solution.flow).max() <= noise
        ):
            return self._broken_at(solution.state.under(self.state.toll))
        return found

    def _broken_at(self, state: Equilibrium) -> list[Component]:
        return self.policy.broken(state, self.variables, self.accuracy) if self.policy else []

    @property
    def is_equilibrium(self) -> bool:
        return self.checked.is_equilibrium(self.accuracy)

    @property
    def is_permitted(self) -> bool:
        return self.is_equilibrium and not self.broken

    @property
    def is_solved(self) -> bool:
        return self.is_permitted and self.meets_goals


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
        unfinished = note("unfinished", reason=state.stop)
        return [*notes, *candidate.checked.failures(accuracy), unfinished]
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
