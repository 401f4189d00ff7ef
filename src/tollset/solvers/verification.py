"""Solve the plain equilibrium under an answer's tolls from scratch, and compare."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from tollset.errors import listing, printable
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.certificate import check
from tollset.solvers.entropy.split import free_loads, likeliest
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.spread import PROMISED, residual
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.runtime import Monitor


@dataclass(frozen=True)
class Verification:
    """True if there are no `faults`.

    Differences are the largest on any link: in flow, where the cost is not constant, and in cost,
    relative to the link's own or the average. `max_violation` is that of the fresh flows.
    """

    relative_gap: float
    flow_difference: float
    cost_difference: float
    max_violation: float
    faults: tuple[str, ...]
    _goals: str = "goals"

    def __bool__(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        verdict = "Verified." if self else f"Not verified: {'; '.join(self.faults)}."
        missed = (
            f"; {self._goals} are missed by {self.max_violation:.1e}" if self.max_violation else ""
        )
        return printable(
            f"{verdict} The reported flows have a gap of {self.relative_gap:.1e}. Solved from "
            f"scratch under the same tolls, flows differ by at most {self.flow_difference:.3g} and "
            f"costs by {self.cost_difference:.1e}{missed}."
        )


def verify(answer: Answer, monitor: Monitor) -> Verification:
    costs, accuracy, goals = answer.costs, answer.accuracy, answer.goals.adjusted(answer.adjustment)
    reported, felt = check(answer.state, goals, answer.multipliers), answer.generalised_costs
    assigner = Assigner(NativeMaster, accuracy, monitor)
    fresh = assigner.equilibrium(costs, answer.toll, felt=felt, stage="verification")
    if answer.schedule:
        paid = felt.cost(fresh.flow) - costs.cost(fresh.flow)
        fresh = replace(fresh, toll=answer.supernetwork.toll_points.conversion @ paid)
    else:
        fresh = likeliest(fresh, assigner, free_loads(fresh, goals.counted))
    again = check(fresh, goals, answer.multipliers)

    cost, typical = costs.travel_cost(answer.flow), answer.flow.mean() or 1
    change = abs(costs.travel_cost(fresh.flow) - cost) / np.maximum(
        abs(cost), abs(cost[answer.supernetwork.index.links]).mean() or 1
    )
    unique = costs.curvature(answer.flow + typical) > 0
    tolerance = accuracy.near_miss
    promised = answer.summary.status in ("solved", "goals_adjusted")
    room = np.maximum(goals.scale, abs(goals.functions.jacobian(answer.flow)).sum(axis=1) * typical)
    missed = abs(goals.excess(goals.functions.values(fresh.flow))) > 10 * tolerance * room
    tests = {
        "the solve had not converged": answer.summary.status == "not_converged",
        "the reported flows are no equilibrium under the tolls": not reported.is_equilibrium(
            accuracy
        ),
        "the reported flows miss the goals": promised and not reported.meets_goals(accuracy),
        "the generated routes lack some that matter": bool(answer.missing_routes),
        "the flows or tolls are not those of the whole spread": residual(
            answer.state, answer.tolled_goals
        ).error
        > PROMISED,
        "the fresh solve did not converge": not again.is_equilibrium(accuracy),
        "the fresh solve gives other costs": not change.max() <= tolerance,
        "the fresh flows miss the goals": promised and missed.any(),
    }
    return Verification(
        relative_gap=reported.relative_gap,
        flow_difference=float(abs(fresh.flow - answer.flow)[unique].max(initial=0)),
        cost_difference=float(change.max()),
        max_violation=again.max_violation,
        faults=tuple(fault for fault, found in tests.items() if found),
        _goals="the adjusted goals" if answer.adjustment.any() else "goals",
    )


def of_all_cases(each: list[Verification], names: list[str]) -> Verification:
    """The largest differences, and each fault with the cases that have it."""
    faults = dict[str, list[str]]()
    for name, own in zip(names, each, strict=True):
        for fault in own.faults:
            faults.setdefault(fault, []).append(name)
    figures = np.array([astuple(own)[:4] for own in each])
    said = tuple(f"{fault} in case {listing(cases)}" for fault, cases in faults.items())
    gap, flow, cost, violation = abs(figures).max(axis=0).tolist()
    return Verification(gap, flow, cost, violation, said, max(astuple(own)[-1] for own in each))
