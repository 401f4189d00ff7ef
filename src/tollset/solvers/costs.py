"""Cost maps for the equilibrium driver."""

from dataclasses import dataclass

import numpy as np

from tollset.network.arrays import Floats, Ints, inner
from tollset.network.network import Network
from tollset.solvers.functions import Functions
from tollset.solvers.lagrangian import Costs


@dataclass(frozen=True, eq=False)
class LinkCosts:
    """The network's costs, with the modeller's own expressions on the `edited` links."""

    network: Network
    edited: Ints
    expressions: Functions

    def cost(self, flow: Floats) -> Floats:
        cost = self.network.cost(flow)
        if len(self.edited):
            cost[self.edited] = self.expressions.values(flow)
        return cost

    def curvature(self, flow: Floats) -> Floats:
        slope = self.network.delay.slope(flow)
        if len(self.edited):
            slope[self.edited] = self.expressions.jacobian(flow)[:, self.edited].diagonal()
        return slope

    @property
    def separable(self) -> bool:
        entries = self.expressions.jacobian(None).tocoo()
        return bool((self.edited[entries.row] == entries.col).all())

    def beckmann(self, flow: Floats) -> float | None:
        """None where costs interact, since there is then no such objective in general."""
        if not self.separable:
            return None
        areas = self.network.delay.integral(flow) + self.network.fixed_cost * flow
        if len(self.edited):
            points, weights = np.polynomial.legendre.leggauss(200)
            heights = np.array([self.expressions.values(flow * (x + 1) / 2) for x in points])
            areas[self.edited] = weights @ heights * flow[self.edited] / 2
        return float(areas.sum())


@dataclass(frozen=True)
class Tolled:
    """t(f) + p."""

    costs: Costs
    toll: Floats

    def cost(self, flow: Floats) -> Floats:
        return self.costs.cost(flow) + self.toll

    def curvature(self, flow: Floats) -> Floats:
        return self.costs.curvature(flow)


@dataclass(frozen=True)
class Marginal:
    """The gradient of an objective. Its equilibrium is the objective's minimum."""

    objective: Functions

    def cost(self, flow: Floats) -> Floats:
        return self.objective.gradient(flow, np.ones(1))

    def curvature(self, flow: Floats) -> Floats:
        return self.objective.hessian_diagonal(flow, np.ones(1))


def total_cost(costs: Costs, flow: Floats) -> float:
    """The yardstick of the relative gap: t(f)·f, or 1 where all travel is free."""
    return inner(abs(costs.cost(flow)), flow) or 1.0
