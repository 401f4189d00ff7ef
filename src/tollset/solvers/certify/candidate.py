"""Tolls with the flows that they are said to produce, and what a check shows of the two.

That check starts from the answer alone, with shortest paths of its own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from pyomo.core.base.component import Component

from tollset.network.arrays import Floats, inner, owners, totals
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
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
    """

    state: Equilibrium
    stated: SideConstraints
    accuracy: Accuracy
    policy: Policy | None = None
    variables: Values = field(default_factory=dict)
    solution: SideConstrainedEquilibrium | None = None
    offered: Floats | None = None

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
        if self.policy is None or goals.violation(values) > tolerance:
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
        return check(self.solution.under(self.state.toll), self.solution.goals, self.multipliers)

    @property
    def reproduces(self) -> bool:
        """Whether f* is an equilibrium under these tolls, but for its own noise."""
        return self.at_goal_flow.is_near_equilibrium(self.accuracy)

    @property
    def drifts(self) -> bool:
        """Whether the real flows are worse than an optimum, as they can be even on a near tie."""
        if (solution := self.solution) is None or self.is_at_goal_flow or not solution.marginal:
            return False
        gradient, size = solution.problem.objective_slope(solution.flow)
        allowed = max(self.accuracy.violation, self.accuracy.gap)
        return inner(gradient, self.state.flow - solution.flow) > allowed * size

    @property
    def keeps_optimum(self) -> bool:
        """An optimum's goal is f* itself, on its links."""
        if (solution := self.solution) is None or solution.problem.optimum is None:
            return True
        off = abs(self.state.flow - solution.flow) / target_scales(
            solution.supernetwork, solution.flow
        )
        held = (
            off[solution.supernetwork.index.links[solution.problem.pinned]]
            <= self.accuracy.violation
        )
        return bool(held.all()) or (self.reproduces and not self.drifts)

    @property
    def meets_goals(self) -> bool:
        return self.checked.meets_goals(self.accuracy) and self.keeps_optimum

    @cached_property
    def broken(self) -> list[Component]:
        """The rules that do not hold. Flows that differ from f* only by its noise break no more."""
        found = self._broken_at(self.state)
        if (
            found
            and self.solution
            and not self.is_at_goal_flow
            and self.reproduces
            and self.meets_goals
        ):
            return self._broken_at(self.solution.under(self.state.toll))
        return found

    def _broken_at(self, state: Equilibrium) -> list[Component]:
        return self.policy.broken(state, self.variables, self.accuracy) if self.policy else []

    @property
    def is_equilibrium(self) -> bool:
        return self.checked.is_equilibrium(self.accuracy)

    @property
    def is_permitted(self) -> bool:
        return self.is_equilibrium and not self.broken

    def is_no_worse_than(self, other: "Candidate") -> bool:
        """Whether it passes every test that the other does."""
        return (
            (self.is_equilibrium or not other.is_equilibrium)
            and (self.meets_goals or not other.meets_goals)
            and (not self.broken or bool(other.broken))
        )
