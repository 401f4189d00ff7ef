"""An optimum as targets: it fixes the flows on its links, and elsewhere travellers choose (6.3).

Classes that pay the same tolls are then sorted over the routes of those link flows f*.
Class k chooses by t + p / v_k, or alike by v_k t + p. In that second form all feel a multiplier the
same, and at f* the times are constants. So the tolls are the multipliers of an ordinary problem,

    minimise  Σ_k v_k t(f*)·f_k  subject to  Σ_k f_k = f*,

whatever the values of time v_k (Yang and Huang 2004, Transportation Research B 38).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.supernetwork.toll_points import SAME
from tollset.notes import note
from tollset.solvers.equilibrium.adjustment import Outcome
from tollset.solvers.equilibrium.decomposition import NegativeCycles
from tollset.solvers.equilibrium.stopping import Ending, Subproblem
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.solution import target_scales

# Rounds in a row with flow on cycles, after which classes are no longer sorted over an optimum.
CYCLE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Sorting:
    """The costs v_k t, in units of the mean value of time, which is `money`.

    The part t(f) that all classes share gives curvature. What each feels beyond it, its `extra`
    share of t, is `held` at f* where that is known.
    """

    costs: TravelCosts
    weight: Floats
    extra: Floats
    money: float
    held: Floats | None

    @classmethod
    def of(cls, costs: TravelCosts, flow: Floats | None = None) -> Self | None:
        """None unless a multiplier costs every class the same money."""
        s = costs.supernetwork
        if s.toll_points.alike or s.index.auxiliary:
            return None
        gradient = s.index.vector(s.index.totals[0], 1)
        paid = (s.toll_points.pricing @ gradient)[s.index.by_layer[:, 0]] * s.toll_per_cost
        alike = s.toll_points.money * s.index.of_layers("road_share")
        if not np.allclose(paid, alike, rtol=SAME, atol=0):
            return None
        money = float(np.average(s.toll_per_cost[s.pairs.layer], weights=s.pairs.loads))
        share = s.toll_per_cost / money
        weight = np.ones(len(s.index))
        weight[s.index.by_layer] = share[:, None]
        weight[s.index.choices] = share[s.pairs.layer[s.index.choice_pair]]
        held = None if flow is None else costs.cost(flow)
        return cls(costs, weight, (share - 1) * s.index.of_layers("road_share"), money, held)

    def cost(self, flow: Floats) -> Floats:
        s, cost = self.costs.supernetwork, self.costs.cost(flow)
        time = (cost if self.held is None else self.held)[s.index.totals]
        weighted = self.weight * cost
        weighted[s.index.by_layer] += np.outer(self.extra, time)
        return weighted

    def curvature(self, flow: Floats) -> Floats:
        return self.weight * self.costs.curvature(flow)

    def in_multipliers(self, toll: Floats) -> Floats:
        """Prices in these costs' units, as multipliers of the problem that they stand for."""
        return toll * self.money / self.costs.supernetwork.toll_points.money


def held_by_tolls(optimum: Outcome, problem: FlowProblem) -> Outcome:
    """The equilibrium that keeps an optimum's flows, unless its marginal tolls can be charged.

    They cannot on a part of the network alone, nor if classes that pay alike feel them differently.
    """
    supernetwork, flow, everywhere = problem.costs.supernetwork, optimum.flow, problem.pinned.all()
    if problem.optimum is None or optimum.ending is not Ending.CONVERGED:
        return optimum
    if everywhere and supernetwork.can_charge(optimum.toll_cost):
        return optimum
    links = supernetwork.index.links[problem.pinned]
    scales = target_scales(supernetwork, flow)[links]
    goals = optimum.problem.goals.with_targets(links, flow[links], scales)
    pinned = Subproblem(problem.felt, problem.costs, goals, problem.pricing)
    sorting = Sorting.of(problem.costs, flow) if everywhere else None
    held = _sorted(optimum, pinned, sorting) if sorting else optimum.restarted(pinned, "targets")
    # With fixed demand, how the optimum shares its routes among the classes is arbitrary.
    arbitrary = problem.costs.choices is None and held.ending is not Ending.BEYOND_TOLLS
    if held.ending in (Ending.CONVERGED, Ending.STOPPED) or (arbitrary and everywhere):
        return held
    if everywhere:
        return replace(optimum, notes=(*optimum.notes, note("goal_flow_by_class")))
    if problem.pricing is None:
        return held
    alike = held.restarted(replace(pinned, pricing=None))
    return replace(alike, notes=(*alike.notes, note("goal_flow_by_queues")))


def _sorted(optimum: Outcome, pinned: Subproblem, sorting: Sorting) -> Outcome:
    """Find the common tolls that hold the optimum's flows, which the last goals state."""
    costs, goals, index = pinned.travel, pinned.goals, pinned.travel.supernetwork.index
    marginal = (costs.cost(optimum.flow) + optimum.toll_cost)[index.links]
    limited = np.zeros(len(goals), bool)
    if costs.choices:
        # Where trips can change, the poorest class may have to be paid to fill the roads.
        optimum.method.decomposition.cycles = NegativeCycles(CYCLE_ROUNDS)
    elif len(marginal) == len(index.totals):
        # No flow lies below a least one, so upper limits do. Their tolls make no cycle negative.
        limited[-len(marginal) :] = (marginal > 0) & (marginal >= 0).all()
    lower = np.where(limited, -np.inf, goals.lower)
    goals = replace(goals, lower=lower, targets=goals.targets & ~limited)
    found = optimum.restarted(Subproblem(sorting, costs, goals), "targets")
    return replace(found, problem=pinned, multipliers=sorting.in_multipliers(found.multipliers))
