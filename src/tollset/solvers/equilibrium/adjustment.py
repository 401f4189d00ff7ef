"""Unattainable goals (5.2.3): the least adjustment, with a proof that none smaller will do."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollset.network.arrays import Flags, Floats, inner
from tollset.network.paths.routes import Routes
from tollset.notes import Note
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.equilibrium.multipliers import (
    PATIENCE,
    REDUCTION,
    Ending,
    MultiplierMethod,
    Subproblem,
)
from tollset.solvers.problem.costs import Lagrangian, total_cost
from tollset.solvers.problem.side_constraints import SideConstraints, row_norms
from tollset.solvers.problem.tolerances import BEST_GAP, ROUNDING, Accuracy, Stall
from tollset.solvers.runtime import Monitor

# The penalty parameter grows by this factor, until travel costs are lost in its rounding.
GROWTH, TOP_PENALTY = 10.0, 1e18
# A goal can drown another in the norm once a vehicle counts this many times as much in it.
OUTWEIGHS = 1e3


@dataclass(frozen=True)
class Adjustment:
    """A feasible flow misses the goals by `amount`; every flow misses them by `bound` in norm."""

    amount: Floats
    bound: float
    least: bool


def least_adjustment(
    dsd: Decomposition, problem: Subproblem, accuracy: Accuracy, monitor: Monitor
) -> Adjustment:
    """The least weighted norm, with each goal's part in it right in that goal's own units.

    Minutes count for nothing beside millions of vehicles, so a faint goal could be moved for no
    reason. Such goals get a search of their own, in which the others are held where they are.
    """
    goals = problem.goals
    found, faint = _least_norm(dsd, problem, accuracy, monitor)
    proven = found.bound >= np.linalg.norm(goals.weight * found.amount) * (1 - accuracy.violation)
    if not proven and monitor.remaining and (eased := _eased(dsd, goals, accuracy)):
        found, faint, goals = _least_with_eased(dsd, problem, eased, accuracy, monitor)
    while found.least and faint.any() and found.amount[~faint].any():
        routes, held = dsd.routes, goals.adjusted(found.amount * ~faint)
        firm = OUTWEIGHS * (goals.weight * goals.scale)[faint].max()
        held = replace(held, weight=np.where(faint, goals.weight, firm / held.scale))
        with monitor.muted():
            finer, fainter = _least_norm(dsd, replace(problem, goals=held), accuracy, monitor)
        amount = goals.excess(goals.functions.values(dsd.flow))
        norms = [np.linalg.norm(goals.weight * each) for each in (amount, found.amount)]
        if not finer.least or norms[0] > norms[1] * (1 + accuracy.violation):
            dsd.move_to(routes)
            break
        if (fainter & faint).sum() == faint.sum():
            return replace(found, amount=amount)
        found, faint = replace(found, amount=amount), fainter & faint
    return found


def _eased(
    dsd: Decomposition, goals: SideConstraints, accuracy: Accuracy
) -> SideConstraints | None:
    """Less weight for the goals that are met, if they drown the others in rounding."""
    stiffness = goals.weight * row_norms(goals.functions.jacobian(dsd.flow))
    missed = abs(goals.excess(goals.functions.values(dsd.flow))) > accuracy.violation * goals.scale
    enough = OUTWEIGHS * stiffness[missed].max(initial=0)
    if not 0 < enough < stiffness.max():
        return None
    return replace(goals, weight=goals.weight * np.minimum(enough / stiffness, 1))


def _least_with_eased(
    dsd: Decomposition,
    problem: Subproblem,
    goals: SideConstraints,
    accuracy: Accuracy,
    monitor: Monitor,
) -> tuple[Adjustment, Flags, SideConstraints]:
    """The least by eased weights is least by the stated ones only if the eased goals stay met.

    So a goal that slips gets its weight back, step by step, as far as the search still succeeds.
    """
    stated, kept = problem.goals.weight, None
    while True:
        found, faint = _least_norm(dsd, replace(problem, goals=goals), accuracy, monitor)
        if kept and not found.least:
            dsd.move_to(kept[0])
            return kept[1]
        slip = (goals.weight < stated) * abs(found.amount)
        counts = stated * slip > accuracy.flow_error * np.linalg.norm(goals.weight * found.amount)
        missed = slip > accuracy.violation * goals.scale
        if not (slips := missed | (counts & (slip > BEST_GAP * goals.scale))).any():
            return found, faint, goals
        if found.least and not missed.any():
            kept = dsd.routes, (found, faint, goals)
        goals = replace(goals, weight=np.minimum(goals.weight * np.where(slips, GROWTH, 1), stated))


def _least_norm(
    dsd: Decomposition, problem: Subproblem, accuracy: Accuracy, monitor: Monitor
) -> tuple[Adjustment, Flags]:
    """Minimise Σ (weight_k ε_k)² over F, and say which missed goals were too faint to count.

    This is the augmented Lagrangian with no multipliers and penalties in the ratio of the squared
    weights. As they grow, travel costs fade to breaking ties between routes.
    """
    costs = problem.costs
    goals = problem.goals
    traffic = problem.travel.supernetwork.index.traffic
    squares, demand, centre = goals.weight**2, dsd.finder.graph.demand, np.zeros(len(goals))
    penalty_parameter, bound, progress = 10.0, 0.0, Stall(0.9)
    stiffest = (squares * row_norms(goals.functions.jacobian(dsd.flow)) ** 2).max()
    # With elastic demand everybody may be at home by now.
    size = inner(dsd.flow[traffic], dsd.flow[traffic]) or inner(demand, demand)
    unit = total_cost(costs, dsd.flow) / size / stiffest
    # The master's own estimate of weight² ε is far steadier than the flows' rounded one.
    gradient = squares * goals.excess(goals.functions.values(dsd.flow))
    none, halving = np.zeros(len(goals), bool), Stall(0.5)
    while True:
        flow = dsd.flow
        values, jacobian = goals.functions.values(flow), goals.functions.jacobian(flow)
        amount, violation = goals.excess(values), goals.violation(values)
        if violation <= accuracy.gap and not dsd.cycles.carry_flow:
            return Adjustment(amount, 0, least=True), none

        # By convexity, no flow lowers the goals' sum under these weights by more than `saving`.
        generalised_cost, norm = gradient @ jacobian, np.sqrt(inner(squares * amount, amount))
        saving = inner(generalised_cost, flow) - dsd.finder.search(generalised_cost).total(demand)
        # A bound that is all rounding would call attainable goals unattainable.
        noise = BEST_GAP * inner(abs(generalised_cost), flow)
        missed = inner(gradient, goals.past(values, gradient)) - noise
        bound = max(bound, (missed - saving) / (np.sqrt(inner(gradient / squares, gradient)) or 1))
        error = saving + inner(
            abs(squares * amount - gradient), abs(amount) + abs(gradient / squares)
        )
        gap = error / (max(inner(abs(generalised_cost), flow), norm**2) or 1)
        monitor.record(
            "adjustment", gap=gap, violation=violation, lower_bound=bound, upper_bound=norm
        )
        # The flows are rounded, so a small adjustment cannot be known to many digits.
        rounded = ((gradient != 0) | (amount != 0)) * squares * goals.scale
        may_be_noise = error <= BEST_GAP * inner(rounded @ abs(jacobian), flow)
        settled = gap <= accuracy.gap or (halving.after(error) > 1 and may_be_noise)
        if violation <= accuracy.gap or (
            settled and (bound > 0 or violation <= accuracy.violation)
        ):
            if not dsd.empty_cycles(at_solution=True):
                stiffness = goals.weight * row_norms(jacobian)
                moved = abs(amount) > accuracy.violation * goals.scale
                faint = moved & (OUTWEIGHS * stiffness < stiffness[moved].max(initial=0))
                faint &= OUTWEIGHS * squares * amount**2 < norm**2
                faint |= moved & (squares * amount**2 < accuracy.gap * norm**2)
                return Adjustment(amount, bound, least=True), faint
            progress = Stall(0.99)
            continue
        # Where a cycle would help, the search over simple routes can only be a heuristic.
        idle = progress.after(error) - PATIENCE if dsd.cycles.allowed else progress.after(norm) - 3
        if idle > 0 or not monitor.remaining:
            dsd.empty_cycles()
            amount = goals.excess(goals.functions.values(dsd.flow))
            return Adjustment(amount, bound, least=False), none

        strength = penalty_parameter * unit
        generalised_cost = costs.cost(flow) + strength * generalised_cost
        shortest = dsd.finder.search(generalised_cost)
        excess = inner(generalised_cost, flow) - inner(shortest.least, demand)
        dsd.generate(generalised_cost, shortest, with_goals=True)
        rounding = ROUNDING * inner(abs(generalised_cost), flow)
        tolerance = max(REDUCTION * excess, rounding)
        lagrangian = Lagrangian(costs, goals, centre, strength * squares)
        gradient = dsd.equilibrate(lagrangian, strength * gradient, tolerance, monitor)
        gradient = gradient / strength
        # Raise the penalties once travel costs are what keeps the adjustment from being least.
        if excess <= max(2 * strength * error, 10 * rounding):
            penalty_parameter = min(penalty_parameter * GROWTH, TOP_PENALTY)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A snapshot, which later runs do not change. `cycle` is the negative one that carried most."""

    method: MultiplierMethod
    problem: Subproblem
    ending: Ending
    routes: Routes
    flow: Floats
    multipliers: Floats
    cycle: tuple[int, ...] | None
    adjustment: Adjustment
    notes: tuple[Note, ...]

    @classmethod
    def of(
        cls,
        method: MultiplierMethod,
        ending: Ending,
        adjustment: Adjustment | None = None,
        notes: Iterable[Note] = (),
    ) -> Self:
        dsd = method.decomposition
        if ending is Ending.STALLED and dsd.cycles.needed:
            ending = Ending.NEEDS_CYCLES
        # No traveller drives a cycle, so an unfinished flow is taken without them.
        flow = dsd.routes.loads() if dsd.cycles.carry_flow else dsd.flow
        adjustment = adjustment or Adjustment(np.zeros(len(method.problem.goals)), 0, least=True)
        state = dsd.routes, flow, method.multipliers, dsd.cycles.worst
        return cls(method, method.problem, ending, *state, adjustment, tuple(notes))

    @cached_property
    def toll_cost(self) -> Floats:
        """What travellers must pay beyond their own costs, for this flow to be an equilibrium."""
        problem, flow = self.problem, self.flow
        gradient = self.multipliers @ problem.goals.functions.jacobian(flow)
        return problem.costs.cost(flow) - problem.travel.cost(flow) + problem.paid(gradient)

    def restarted(
        self, problem: Subproblem, stage: str | None = None, known_attainable: bool = True
    ) -> Self:
        """Solve another problem, from these routes and no multipliers."""
        none, stage = np.zeros(len(problem.goals)), stage or self.method.stage
        method = replace(self.method, problem=problem, multipliers=none, stage=stage)
        return self.of(method, method.run(known_attainable), self.adjustment, self.notes)
