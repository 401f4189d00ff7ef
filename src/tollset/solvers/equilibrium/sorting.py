"""Classes that pay the same tolls, sorted over the routes of given link flows f*.

Class k chooses by t + p / v_k, or alike by v_k t + p. In that second form all feel a multiplier the
same, and at f* the times are constants. So the tolls are the multipliers of an ordinary problem,

    minimise  Σ_k v_k t(f*)·f_k  subject to  Σ_k f_k = f*,

whatever the values of time v_k (Yang and Huang 2004, Transportation Research B 38).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.supernetwork.toll_points import SAME
from tollset.solvers.problem.costs import TravelCosts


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
