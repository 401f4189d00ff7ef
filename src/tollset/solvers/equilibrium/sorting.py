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

    The part t(f) that all classes share is left to vary. It is exact at f*, and gives curvature.
    """

    costs: TravelCosts
    weight: Floats
    difference: Floats
    money: float

    @classmethod
    def of(cls, costs: TravelCosts, flow: Floats) -> Self | None:
        """None unless a multiplier costs every class the same money."""
        s = costs.supernetwork
        if (pricing := s.toll_points.pricing) is None:
            return None
        paid = pricing.diagonal()[s.site_count : s.choices.start : s.site_count] * s.value_of_time
        if not np.allclose(paid, s.toll_points.money, rtol=SAME, atol=0):
            return None
        money = float(np.average(s.value_of_time[s.pairs.layer], weights=s.pairs.loads))
        share, time = s.value_of_time / money, costs.cost(flow)[: s.site_count]
        of_classes = np.repeat(share, s.site_count)
        weight = np.concatenate(
            [np.ones(len(time)), of_classes, share[s.pairs.layer[s.choice_pair]]]
        )
        difference, extra = np.zeros(len(flow)), np.outer((share - 1) * s.link_share, time)
        difference[s.site_count : s.choices.start] = extra.ravel()
        return cls(costs, weight, difference, money)

    def cost(self, flow: Floats) -> Floats:
        return self.weight * self.costs.cost(flow) + self.difference

    def curvature(self, flow: Floats) -> Floats:
        return self.weight * self.costs.curvature(flow)
