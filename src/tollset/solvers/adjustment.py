"""Unattainable goals (5.2.3): the least adjustment, with a proof that none smaller will do."""

from dataclasses import dataclass

import numpy as np

from tollset.network.arrays import Floats, inner
from tollset.solvers.costs import total_cost
from tollset.solvers.decomposition import Decomposition
from tollset.solvers.lagrangian import Costs, Lagrangian
from tollset.solvers.monitor import Monitor
from tollset.solvers.multipliers import PATIENCE, REDUCTION, Accuracy, Stall
from tollset.solvers.side_constraints import SideConstraints, steepness

GROWTH, TOP_LEVEL = 10.0, 1e18


@dataclass(frozen=True)
class Adjustment:
    """A feasible flow misses the goals by `amount`; every flow misses them by `bound` in norm."""

    amount: Floats
    bound: float
    least: bool


def least_adjustment(
    dsd: Decomposition, costs: Costs, goals: SideConstraints, accuracy: Accuracy, monitor: Monitor
) -> Adjustment:
    """Minimise Σ (weight_k ε_k)² over F.

    This is the augmented Lagrangian with no multipliers and penalties in the ratio of the squared
    weights. As they grow, travel costs fade to breaking ties between routes.
    """
    squares, demand = goals.weight**2, dsd.finder.graph.demand
    level, bound, progress, centre = 10.0, 0.0, Stall(0.9), np.zeros(len(goals))
    best = np.inf
    stiffest = (squares * steepness(goals.functions.jacobian(dsd.flow)) ** 2).max()
    unit = total_cost(costs, dsd.flow) / inner(dsd.flow, dsd.flow) / stiffest
    while True:
        flow = dsd.flow
        values, jacobian = goals.functions.values(flow), goals.functions.jacobian(flow)
        amount, violation = goals.excess(values), goals.violation(values)
        if violation <= accuracy.gap and not dsd.circles.carry_flow:
            return Adjustment(amount, 0, least=True)

        # By convexity, no flow lowers `gradient @ amount` by more than `saving`.
        gradient = squares * amount
        price, norm = gradient @ jacobian, np.sqrt(inner(gradient, amount))
        saving = inner(price, flow) - dsd.finder.search(price).total(demand)
        bound = max(bound, min(norm - saving / norm, norm))
        gap = saving / max(inner(abs(price), flow), norm**2)
        monitor.record(
            "adjustment", gap=gap, violation=violation, lower_bound=bound, upper_bound=norm
        )
        # The flows are rounded, so a small adjustment cannot be known to many digits.
        noise = 1e-13 * inner((squares * goals.scale) @ abs(jacobian), flow)
        settled = saving <= max(accuracy.gap * max(inner(abs(price), flow), norm**2), noise)
        if violation <= accuracy.gap or (
            settled and (bound > 0 or violation <= accuracy.violation)
        ):
            if not dsd.stop_circling():
                return Adjustment(amount, bound, least=True)
            progress, best = Stall(0.999), np.inf
            continue
        if not dsd.circles.allowed and (best := min(best, norm)) and progress.after(best) > 3:
            return Adjustment(amount, bound, least=False)

        penalty = level * unit * squares
        price = costs.cost(flow) + level * unit * price
        cheapest = dsd.finder.search(price)
        if not monitor.remaining or (dsd.circles.allowed and progress.after(saving) > PATIENCE):
            dsd.stop_circling()
            amount = goals.excess(goals.functions.values(dsd.flow))
            return Adjustment(amount, bound, least=False)
        excess = inner(price, flow) - inner(cheapest.least, demand)
        dsd.generate(price, cheapest, keep_near=True)
        tolerance = max(REDUCTION * excess, 1e-14 * inner(abs(price), flow))
        dsd.equilibrate(Lagrangian(costs, goals, centre, penalty), penalty * amount, tolerance)
        # Raise the penalties once travel costs are what keeps the adjustment from being least.
        if excess <= 2 * level * unit * saving:
            level = min(level * GROWTH, TOP_LEVEL)
