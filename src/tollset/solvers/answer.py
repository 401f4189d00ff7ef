"""From the two stages to a checked answer. The status follows from the check alone."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from tollset.errors import listing
from tollset.network.arrays import Flags, Floats, inner
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.check import Check, check, unenforced
from tollset.solvers.equilibrium.assignment import Assigner, Start
from tollset.solvers.equilibrium.multipliers import Accuracy
from tollset.solvers.equilibrium.side_constrained import SideConstrainedEquilibrium
from tollset.solvers.monitor import Monitor, Record
from tollset.solvers.problem.costs import Tolled, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.tolls.phases import Tolls

# A toll or subsidy below this needs no booth.
BOOTH = 1e-6


@dataclass(frozen=True, eq=False)
class Answer:
    """Everything that a result shows or stores. `goal_flow` is f*, and `flow` what tolls achieve.

    `multipliers` belong to the chosen tolls, `queue_multipliers` to the first stage.
    """

    costs: TravelCosts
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
    schedule: float = 0.0

    @property
    def supernetwork(self) -> Supernetwork:
        return self.costs.supernetwork

    @property
    def toll_cost(self) -> Floats:
        """The tolls as costs on the loads."""
        return np.asarray(self.supernetwork.toll_points.charge @ self.toll)

    @property
    def generalised_costs(self) -> Tolled:
        """The costs that travellers face. A price `schedule` tilts the tolls of footnote 11."""
        slope = np.where(self.scheduled, self.schedule, 0.0)
        return Tolled(self.costs, self.toll_cost - slope * self.goal_flow, slope)

    @property
    def scheduled(self) -> Flags:
        """The loads of single classes or routes that a goal depends on."""
        beyond_links = np.arange(len(self.flow)) >= self.supernetwork.link_count
        return np.asarray(beyond_links & (self.goals.functions.jacobian(None).sum(axis=0) > 0))

    @property
    def start(self) -> Start:
        """Adjusted goals have unbounded multipliers, which would only mislead."""
        known = dict(zip(self.goals.names, self.queue_multipliers.tolist(), strict=True))
        return Start(self.supernetwork, self.routes, {} if self.adjustment.any() else known)


def conclude(
    at: SideConstrainedEquilibrium, tolls: Tolls | None, assigner: Assigner, schedule: float = 0
) -> Answer:
    """Without `tolls`, the answer is the first stage's own."""
    costs, accuracy, routes, flow = at.problem.costs, at.accuracy, at.routes, at.flow
    found, monitor, points = tolls and tolls.found, assigner.monitor, at.supernetwork.toll_points
    toll, multipliers = (found.toll, found.multipliers) if found else (at.toll, at.multipliers)
    insufficient = tolls is not None and tolls.shortfall is not None
    if insufficient:
        generalised, start = Tolled(costs, points.charge @ toll), Start(at.supernetwork, routes)
        with monitor.unlimited():
            real = replace(assigner, accuracy=accuracy).assign(
                costs, generalised, "real equilibrium", start
            )
        routes, flow = real.routes, real.flow
    if tolls and not found:
        monitor.note(f"No permitted tolls were found: {monitor.stop_reason}.")

    if broken := tolls and tolls.broken_at(at):
        monitor.note(f"The solver's tolls break {listing(broken)}.")
    elif tolls and insufficient and (drifted := tolls.broken_at(replace(at, flow=flow))):
        monitor.note(
            f"The tolls keep {listing(drifted)} at the goal flow, but not at the real flow."
        )

    verdict = check(costs, at.goals, routes, flow, toll, multipliers)
    valid = (
        at.converged
        and bool(found or not tolls)
        and not broken
        and verdict.is_equilibrium(accuracy)
    )
    if valid and insufficient:
        status = "tolls_insufficient"
        monitor.note(
            "For the best that these tolls can do, solve again for min_goal_violation or "
            "min_total_cost. That search starts from this result."
        )
    elif valid and verdict.meets_goals(accuracy):
        status = "goals_adjusted" if at.adjusted.any() else "solved"
        if tied := unenforced(costs, at.goals, routes, flow, toll, scheduled=schedule > 0):
            monitor.note(
                f"The tolls permit {listing(tied)} but may not enforce it: other flows are an "
                "equilibrium too (6.5.2). For goals on classes or pairs, a price_schedule does."
            )
    else:
        status = "not_converged"
        if not monitor.notes:
            monitor.note(f"The answer failed its check: {verdict}.")
    summary = summarise(status, costs, flow, toll, verdict, monitor) | {
        "adjustment_norm": at.adjustment_norm,
        "adjustment_lower_bound": min(at.adjustment_bound, at.adjustment_norm),
        "proven_optimal": status != "not_converged"
        and not at.local
        and (not tolls or tolls.proven),
        "local": at.local,
    }
    if tolls and found:
        summary |= {
            "toll_shortfall": tolls.shortfall or 0.0,
            "objective_values": tolls.values,
            "lower_bound": tolls.lower_bound,
            "upper_bound": tolls.upper_bound,
            "blame": tolls.blame,
            "variables": found.extras,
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
        schedule=schedule,
    )


def summarise(
    status: str, costs: TravelCosts, flow: Floats, toll: Floats, verdict: Check, monitor: Monitor
) -> dict[str, Any]:
    """The figures of any answer, with those of the stages at their neutral values."""
    supernetwork = costs.supernetwork
    revenue = inner(toll, supernetwork.toll_points.payers @ flow)
    found: dict[str, Any] = {
        "status": status,
        "beckmann": costs.beckmann(flow),
        "total_cost": inner(costs.travel_cost(flow), flow),
        "revenue": revenue,
        "booths": int((abs(toll) > BOOTH).sum()),
        "max_toll": float(toll.max()),
        "min_toll": float(toll.min()),
        "trips": float(supernetwork.trips_made(flow).sum()),
    }
    found |= {name: float(flow[loads].sum()) for name, loads in supernetwork.totals.items()}
    if (curves := costs.curves) is not None:
        if (flow[supernetwork.choices] > 0.999 * supernetwork.graph.demand).any():
            monitor.note("Demand has reached the most that the model allows for some OD pairs.")
        change = inner(
            curves.surplus_change(flow[supernetwork.choices]), supernetwork.money_per_cost
        )
        surplus = change + inner(curves.reference_surplus(), supernetwork.money_per_cost)
        found |= {"consumer_surplus_change": change, "welfare_change": change + revenue}
        found |= (
            {"consumer_surplus": surplus, "welfare": surplus + revenue}
            if np.isfinite(surplus)
            else {}
        )
    return found | {
        **asdict(verdict),
        "adjustment_norm": 0.0,
        "adjustment_lower_bound": 0.0,
        "toll_shortfall": 0.0,
        "objective_values": [],
        "lower_bound": None,
        "upper_bound": None,
        "proven_optimal": False,
        "local": False,
        "blame": {},
        "variables": {},
        "solve_seconds": monitor.seconds,
        "notes": [*costs.network.notes, *monitor.notes],
    }
