"""An iterate of the method of multipliers, and how far it is from the solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.errors import ModelError
from tollset.network.arrays import Floats, inner
from tollset.network.paths.shortest import ShortestPaths
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.lagrangian import Costs
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.tolerances import Scales


@dataclass(frozen=True, eq=False)
class Subproblem:
    """-costs(f) in the normal cone of F ∩ G. Gaps are relative to the total of `travel`.

    With `pricing`, classes feel a multiplier differently: it maps a gradient to what they pay, and
    `exempt` maps the loads to the part of them that pays nothing.
    """

    costs: Costs
    travel: TravelCosts
    goals: SideConstraints
    pricing: sparse.csr_array | None = None

    @cached_property
    def exempt(self) -> sparse.csr_array | None:
        if self.pricing is None:
            return None
        return self.travel.supernetwork.toll_points.exempt_loads(self.pricing.shape[0])

    def paid(self, gradient: Floats) -> Floats:
        return gradient if self.pricing is None else self.pricing @ gradient


class Iterate:
    """A decomposition's present flows, with multipliers. Shortest paths are found when needed."""

    def __init__(
        self, problem: Subproblem, dsd: Decomposition, multipliers: Floats, by_parts_below: float
    ) -> None:
        self.problem = problem
        self.dsd = dsd
        self.multipliers = multipliers
        self._by_parts_below = by_parts_below
        self.routes, self.flow, goals = dsd.routes, dsd.flow, problem.goals
        self.traffic = self.flow[problem.travel.supernetwork.index.traffic]
        self.cost = problem.costs.cost(self.flow)
        self.values = goals.functions.values(self.flow)
        self.jacobian = goals.functions.jacobian(self.flow)
        if (faulty := np.flatnonzero(~np.isfinite(self.cost))).size:
            index = problem.travel.supernetwork.index
            where = (
                f"link {index.label(faulty[0])[2]}" if faulty[0] < index.roads.stop else "a choice"
            )
            raise ModelError(f"the cost of {where} is undefined at some flow")
        if (faulty := np.flatnonzero(~np.isfinite(self.values + self.jacobian.sum(axis=1)))).size:
            name = goals.names[faulty[0]]
            raise ModelError(f"goal {name} or its derivative is undefined at some flow")
        self.violation = goals.violation(self.values)
        self.travel_total = problem.travel.total(self.flow)
        # The size of the costs that are being equilibrated, for scaling.
        self.cost_size = inner(abs(self.cost), self.flow) or self.travel_total

    def with_multipliers(self, multipliers: Floats) -> "Iterate":
        """The decomposition's flows, as they now are, with these multipliers."""
        return Iterate(self.problem, self.dsd, multipliers, self._by_parts_below)

    @cached_property
    def generalised_cost(self) -> Floats:
        """t(f) + ∇g(f) β."""
        return self.cost + self.problem.paid(self.multipliers @ self.jacobian)

    @cached_property
    def shortest(self) -> ShortestPaths:
        return self.dsd.finder.search(self.generalised_cost)

    @cached_property
    def excess(self) -> float:
        """What travellers could save by changing routes: zero at an equilibrium (2.1)."""
        return inner(self.generalised_cost, self.flow) - self.shortest.total(self.dsd.demand)

    @cached_property
    def mismatch(self) -> float:
        """|β·g(f)|, term by term: zero by (5.1d)."""
        return inner(abs(self.multipliers), self.problem.goals.slack(self.values, self.multipliers))

    @property
    def stake(self) -> float:
        """The total cost, and the revenue that the multipliers could raise."""
        return self.travel_total + inner(abs(self.multipliers), self.problem.goals.scale)

    @cached_property
    def _worst_part(self) -> tuple[float, float]:
        """An excess cost and the total cost that it is judged by.

        They are the whole network's until its gap is small enough to end on, and then its worst
        part's.
        """
        whole = self.excess, self.travel_total
        if whole[0] > self._by_parts_below * whole[1] or self.shortest.error_bound:
            return whole
        costs = self.problem.travel
        scales = Scales.of(costs.supernetwork, self.routes, costs.travel_cost(self.flow))
        if len(scales.total) == 1:
            return whole
        excess = scales.excess_by_part(self.routes, self.generalised_cost, self.shortest.least)
        part = (excess / scales.total).argmax()
        return max(whole, (excess[part], scales.total[part]), key=lambda pair: pair[0] / pair[1])

    @property
    def excess_gap(self) -> float:
        return self._worst_part[0] / self._worst_part[1]

    @property
    def gap(self) -> float:
        """The larger of the two relative errors."""
        return max(self.excess_gap, self.mismatch / self.travel_total)

    @property
    def total(self) -> float:
        """The total cost that the larger error is relative to."""
        return self._worst_part[1] if self.gap == self.excess_gap else self.travel_total

    @property
    def error(self) -> float:
        """That error in units of cost, as far as routes that can be found would mend it."""
        if error_bound := self.shortest.error_bound * float(self.dsd.demand.sum()):
            return max(self.excess - error_bound, self.mismatch)
        return self.gap * self.total
