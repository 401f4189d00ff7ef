"""From the two stages to a checked answer. The status follows from the check alone."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tollset.errors import listing
from tollset.network.arrays import Floats, inner
from tollset.network.routes import Routes
from tollset.solvers.check import check, unenforced
from tollset.solvers.costs import LinkCosts
from tollset.solvers.equilibrium import GoalFlow, Start, solve_plain
from tollset.solvers.monitor import Monitor, Record
from tollset.solvers.multipliers import Accuracy
from tollset.solvers.newton import Master
from tollset.solvers.side_constraints import SideConstraints
from tollset.solvers.tolls import Tolls

# A toll or subsidy below this needs no booth.
BOOTH = 1e-6


@dataclass(frozen=True, eq=False)
class Answer:
    """Everything that a result shows or stores. `goal_flow` is f*, and `flow` what tolls achieve.

    `multipliers` belong to the chosen tolls, `queue_multipliers` to the first stage.
    """

    costs: LinkCosts
    goals: SideConstraints
    accuracy: Accuracy
    routes: Routes
    flow: Floats
    toll: Floats
    goal_flow: Floats
    multipliers: Floats
    queue_multipliers: Floats
    adjustment: Floats
    summary: dict[str, Any]
    history: list[Record] = field(default_factory=list)

    @property
    def start(self) -> Start:
        adjusted = self.adjustment != 0
        return Start.of(self.costs, self.goals, self.routes, self.queue_multipliers, adjusted)


def conclude(at: GoalFlow, tolls: Tolls | None, master: Master, monitor: Monitor) -> Answer:
    """Without `tolls`, the answer is the first stage's own."""
    costs, accuracy, routes, flow = at.problem.costs, at.accuracy, at.routes, at.flow
    found = tolls and tolls.found
    toll, multipliers = (found.toll, found.multipliers) if found else (at.toll, at.multipliers)
    insufficient = tolls is not None and tolls.shortfall is not None
    if insufficient:
        start = Start(costs.network, routes)
        real = solve_plain(costs, toll, master, accuracy, monitor, "real equilibrium", start)
        routes, flow = real.routes, real.flow
    if tolls and not found:
        monitor.note(f"No permitted tolls were found: {monitor.stop_reason}.")

    verdict = check(costs, at.goals, routes, flow, toll, multipliers)
    valid = at.converged and bool(found or not tolls) and verdict.is_equilibrium(accuracy)
    if valid and insufficient:
        status = "tolls_insufficient"
    elif valid and verdict.meets_goals(accuracy):
        status = "goals_adjusted" if at.adjusted.any() else "solved"
        if tied := unenforced(costs, at.goals, routes, flow, toll):
            monitor.note(
                f"The tolls permit {listing(tied)} but may not enforce it: travellers are "
                "indifferent between routes that differ only in links of constant cost."
            )
    else:
        status = "not_converged"
        if not monitor.notes:
            monitor.note(f"The answer failed its check: {verdict}.")
    summary = {
        "status": status,
        "beckmann": costs.beckmann(flow),
        "total_cost": inner(costs.cost(flow), flow),
        "revenue": inner(toll, flow),
        "booths": int((abs(toll) > BOOTH).sum()),
        "max_toll": float(toll.max()),
        "min_toll": float(toll.min()),
        **asdict(verdict),
        "adjustment_norm": at.adjustment_norm,
        "adjustment_lower_bound": min(at.adjustment_bound, at.adjustment_norm),
        "toll_shortfall": (tolls and tolls.shortfall) or 0.0,
        "objective_values": tolls.values if tolls else [],
        "lower_bound": tolls and tolls.lower_bound,
        "upper_bound": tolls and tolls.upper_bound,
        "proven_optimal": status != "not_converged"
        and not at.local
        and (not tolls or tolls.proven),
        "local": at.local,
        "blame": tolls.blame if tolls else {},
        "variables": found.extras if found else {},
        "solve_seconds": monitor.seconds,
        "notes": [*costs.network.notes, *monitor.notes],
    }
    return Answer(
        costs=costs,
        goals=at.problem.goals,
        accuracy=accuracy,
        routes=routes,
        flow=flow,
        toll=toll,
        goal_flow=at.flow,
        multipliers=multipliers,
        queue_multipliers=at.multipliers,
        adjustment=np.where(at.adjusted, at.adjustment, 0),
        summary=summary,
        history=monitor.history,
    )
