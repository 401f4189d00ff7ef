"""Tolls with the flows that they are said to produce, and what a check shows of the two.

That check starts from the answer alone, with shortest paths of its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
from pyomo.core.base.component import Component

from tollset.network.arrays import Flags, Floats, inner, owners, totals
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
from tollset.solvers.entropy.likeliest import free_loads
from tollset.solvers.problem.policy import Policy, Values
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, target_scales
from tollset.solvers.problem.tolerances import CONSERVATION, PART_GAP, Accuracy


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
        return (
            self.conservation <= CONSERVATION
            and abs(self.relative_gap) <= accuracy.gap
            and self.part_gap <= PART_GAP * accuracy.gap
        )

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
        return [
            note("failed_check", test=test, value=value, limit=limit)
            for test, (value, limit) in tests.items()
            if not value <= limit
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
        return bool(is_held) or (self.reproduces and self.drift <= self.accuracy.near_miss)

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
