"""The restricted master: Newton steps over the known routes.

Masters differ only in who solves each step's quadratic program.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tollset.network.arrays import Floats, inner
from tollset.network.paths.differences import KnownDifferences
from tollset.network.paths.routes import Routes
from tollset.solvers.problem.costs import Lagrangian, Quadratic
from tollset.solvers.problem.tolerances import BEST_GAP
from tollset.solvers.runtime import Monitor


@dataclass(frozen=True)
class Effort:
    """How hard a master tries.

    Attributes:
        steps: Newton's steps, of which `idle_steps` may fail to cut the excess cost.
        roughness: the share of the excess cost that a step may leave. Far from the solution, the
            model is too poor to be worth solving exactly.
        least_length: of a step along curved goals, whose penalties can cut good steps short (the
            Maratos effect).
    """

    steps: int
    idle_steps: int
    roughness: float
    least_length: float


# A logarithm near zero is far from its quadratic model, and rough steps go round in circles there.
QUICK, THOROUGH = Effort(6, 0, 0.02, 0), Effort(60, 8, 0, 0.5)
# A step undoes another if the cosine between them is below minus this.
REVERSED = 0.9


@dataclass(frozen=True)
class Step:
    flow_change: Floats
    multipliers: Floats


class Restriction(Protocol):
    """The flows that a fixed set of routes can carry, and a current point among them."""

    def excess(self, generalised_cost: Floats) -> float:
        """What travellers could save at these prices by changing among the known routes."""

    def propose(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Step:
        """Minimise the quadratic until the excess is within the tolerance."""

    def advance(self, length: float) -> None:
        """Move the current point by this share of the last proposal."""

    def routes(self) -> Routes: ...


Master = Callable[[Routes, Monitor, KnownDifferences], Restriction]


def minimise(
    restriction: Restriction,
    lagrangian: Lagrangian,
    flow: Floats,
    multipliers: Floats,
    tolerance: float,
    monitor: Monitor,
    effort: Effort = QUICK,
) -> Floats:
    """Move the restriction to the Lagrangian's minimum, and return the multipliers there."""
    functions, idle_steps = lagrangian.goals.functions, effort.idle_steps
    cost, before, last = lagrangian.costs.cost(flow), np.inf, None
    excess = restriction.excess(cost + multipliers @ functions.jacobian(flow))
    for _ in range(effort.steps):
        model = lagrangian.quadratic(flow, cost, multipliers)
        step = restriction.propose(model, multipliers, max(tolerance, effort.roughness * excess))
        cost = lagrangian.costs.cost(np.maximum(flow + step.flow_change, 0))
        length = _step_length(lagrangian, model, flow, step.flow_change, cost, tolerance)
        length = min(length, _against_swing(last, step.flow_change, model.curvature))
        last = step.flow_change if length == 1 else None
        if functions.nonlinear.any():
            length = max(length, effort.least_length)
        restriction.advance(length)
        flow = np.maximum(flow + length * step.flow_change, 0)
        cost = cost if length == 1 else lagrangian.costs.cost(flow)
        # The program's own multipliers are exact where penalty times violation is mostly noise.
        multipliers = (1 - length) * multipliers + length * step.multipliers
        excess = restriction.excess(cost + multipliers @ functions.jacobian(flow))
        idle_steps, before = idle_steps - (length == 1 and excess > 0.7 * before), excess
        at_rest = abs(step.flow_change).max(initial=0) <= BEST_GAP * flow.max(initial=0)
        done = length == 1 and (excess <= 2 * tolerance or at_rest)
        if done or idle_steps < 0 or not monitor.remaining:
            break
    return multipliers


def _against_swing(last: Floats | None, change: Floats, curvature: Floats) -> float:
    """The length to the middle of a step that undoes the last one, by Aitken's rule.

    Where costs interact, the model lacks a part of their rise, and whole steps can swing ever wider
    while they are still too small for the line search to see.
    """
    if last is None:
        return 1.0
    back, before = -inner(curvature * last, change), inner(curvature * last, last)
    is_reversed = back > REVERSED * np.sqrt(before * inner(curvature * change, change))
    return before / (before + back) if is_reversed and back > before / 2 else 1.0


def _step_length(
    lagrangian: Lagrangian,
    model: Quadratic,
    flow: Floats,
    change: Floats,
    cost_at_end: Floats,
    tolerance: float,
) -> float:
    """Roughly where the slope along the step turns positive. Needs no objective value."""
    linear, rise = inner(model.cost, change), inner(model.curvature * change, change)
    rates = model.rows @ change

    def foreseen(length: float) -> float:
        return linear + length * rise + inner(model.multipliers(length * rates), rates)

    def slope(length: float) -> float:
        reached = np.maximum(flow + length * change, 0)
        cost = cost_at_end if length == 1 else lagrangian.costs.cost(reached)
        # What the model itself foresees is the program's rounding, blown up by the penalties.
        found = lagrangian.slope(reached, cost, change) - max(foreseen(length), 0)
        return found if np.isfinite(found) else np.inf

    enough = max(0.3 * min(-foreseen(0), rise), tolerance)
    if slope(1) <= enough:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(30):
        middle = (low + high) / 2
        found = slope(middle)
        if abs(found) <= enough / 3:
            return middle
        low, high = (middle, high) if found < 0 else (low, middle)
        if high - low < 0.02 * high:
            break
    return low
