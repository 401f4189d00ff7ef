"""The augmented Lagrangian that a master minimises, and Newton's model of it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, inner
from tollset.solvers.problem.side_constraints import SideConstraints


class Costs(Protocol):
    """The cost map t(f) of the variational inequality."""

    def cost(self, flow: Floats) -> Floats: ...

    def curvature(self, flow: Floats) -> Floats:
        """The diagonal of the Jacobian of t."""


@dataclass(frozen=True)
class Quadratic:
    """Minimise over flow changes d:

        cost·d + ½ Σ curvature d² + Σ_k ½ penalty_k dist(rows_k·d, [below_k, above_k])²

    The multiplier of row k is penalty_k times that distance, with its sign.
    """

    cost: Floats
    curvature: Floats
    rows: sparse.csr_array
    below: Floats
    above: Floats
    penalty: Floats

    def multipliers(self, row_change: Floats | float) -> Floats:
        return self.penalty * (row_change - np.clip(row_change, self.below, self.above))


@dataclass(frozen=True)
class Lagrangian:
    """The costs, augmented by the goals around the multipliers `centre` (5.2.1)."""

    costs: Costs
    goals: SideConstraints
    centre: Floats
    penalty: Floats

    def multipliers(self, values: Floats) -> Floats:
        return self.penalty * self.goals.excess(values + self.centre / self.penalty)

    def quadratic(self, flow: Floats, cost: Floats, multipliers: Floats) -> Quadratic:
        """At a flow whose `cost` is known."""
        functions = self.goals.functions
        shifted = functions.values(flow) + self.centre / self.penalty
        curvature = self.costs.curvature(flow) + functions.hessian_diagonal(flow, multipliers)
        return Quadratic(
            cost=cost,
            curvature=np.maximum(curvature, 0),
            rows=functions.jacobian(flow),
            below=self.goals.lower - shifted,
            above=self.goals.upper - shifted,
            penalty=self.penalty,
        )

    def slope(self, flow: Floats, cost: Floats, direction: Floats) -> float:
        slope = inner(cost, direction)
        if len(self.goals):
            values, rates = self.goals.functions.along(flow, direction)
            slope += inner(self.multipliers(values), rates)
        return slope
