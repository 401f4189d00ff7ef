"""The first stage: from costs and goals to the side-constrained equilibrium f*.

One method solves every problem here. Each step restates a problem as one that the method takes, and
maps the outcome back:

    (here)          the goals' own variables become loads
    unbalanced.py   targets that do not conserve flow become steep costs
    adjustment.py   goals that no flow meets are moved by the least amount
    optimum.py      an optimum becomes targets, with classes weighed to feel a multiplier alike

A goal's own variable is lower + unit × load, with the load between 0 and a pair's demand. So it
needs finite bounds. Where the modeller gave none, or very wide ones, a box around its start stands
in. For convex goals, a solution that does not lean on that box is a solution without it.
"""

from dataclasses import dataclass, replace

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.steps import with_auxiliary_loads, with_auxiliary_routes
from tollset.notes import Stop, note
from tollset.solvers.equilibrium.adjustment import Adjustment, Outcome, least_adjustment
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner
from tollset.solvers.equilibrium.multipliers import MultiplierMethod
from tollset.solvers.equilibrium.optimum import held_by_tolls
from tollset.solvers.equilibrium.stopping import Ending, Subproblem
from tollset.solvers.equilibrium.unbalanced import Unbalanced
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.costs import Marginal
from tollset.solvers.problem.reading import FlowProblem, require_steerable
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, Start

# A variable within this share of its box from a side may be leaning on it.
NEAR = 1e-3
# Tolls are far more sensitive than flows, so the first stage aims this many times below the gap:
# with goals, and with an optimum, whose tolls rest on every route in use.
CLOSER_GOALS, CLOSER_OPTIMUM = 10, 100
# The boxes that stand in for bounds on the goals' variables, as multiples of the first.
REACHES = 1.0, 1e2, 1e4


@dataclass(frozen=True, eq=False)
class AuxiliaryLoads:
    """`extended` is the `stated` problem, with a load in the place of each variable."""

    stated: FlowProblem
    extended: FlowProblem
    lower: Floats
    upper: Floats
    unit: Floats

    @classmethod
    def of(cls, problem: FlowProblem, reach: float = 1.0) -> "AuxiliaryLoads":
        """The box reaches as far as this multiple of all trips could move a variable."""
        if (own := problem.goals.variables) is None:
            return cls(problem, problem, *np.zeros((3, 0)))
        costs, none = problem.costs, np.zeros(0)
        half = reach * own.unit * (costs.supernetwork.pairs.loads.sum() or 1)
        lower = np.maximum(own.lower, own.value - half)
        upper = np.minimum(own.upper, own.value + half)
        # A variable whose bounds meet gets a load that does nothing.
        unit = np.where(lower < upper, own.unit, 0)
        supernetwork = with_auxiliary_loads(
            costs.supernetwork, np.where(unit > 0, upper - lower, half) / own.unit
        )
        size = supernetwork.graph.load_count
        extended = replace(
            problem,
            costs=replace(
                costs,
                supernetwork=supernetwork,
                expressions=costs.expressions.substituted(size, none, none),
            ),
            goals=replace(
                problem.goals,
                functions=own.functions.substituted(size, lower, unit),
                variables=None,
            ),
            optimum=problem.optimum and problem.optimum.substituted(size, lower, unit),
        )
        return cls(problem, extended, lower, upper, unit)

    def values(self, flow: Floats) -> Floats:
        """The variables, from all loads."""
        load = flow[len(flow) - len(self.unit) :]
        return np.clip(self.lower + self.unit * load, self.lower, self.upper)

    def leans_on_box(self, flow: Floats) -> bool:
        if (own := self.stated.goals.variables) is None:
            return False
        value, near = self.values(flow), NEAR * (self.upper - self.lower)
        below = (value < self.lower + near) & (self.lower > own.lower)
        return bool((below | ((value > self.upper - near) & (self.upper < own.upper))).any())

    def joined(self, routes: Routes, values: Floats) -> Routes:
        """Travellers' routes, with those that carry these values."""
        if not len(self.unit):
            return routes
        offset = np.clip(values, self.lower, self.upper) - self.lower
        load = np.divide(offset, self.unit, out=0 * offset, where=self.unit > 0)
        graph = self.extended.costs.supernetwork.graph
        return with_auxiliary_routes(routes, graph, np.minimum(load, graph.demand[-len(load) :]))

    def parted(self, routes: Routes) -> Routes:
        """The travellers' routes alone."""
        if not len(self.unit):
            return routes
        graph = self.stated.costs.supernetwork.graph
        own = routes.select(routes.pair < graph.pair_count)
        return Routes.of(graph, own.pair, own.start, own.arcs).carrying(own.flow)


def solve_equilibrium(
    problem: FlowProblem, assigner: Assigner, start: Start | None, pin: bool = True
) -> SideConstrainedEquilibrium:
    """`problem` has its demand curves, if demand is elastic.

    Without `pin`, an optimum's flows are returned even if no tolls can charge their marginal costs.
    """
    require_steerable(problem)
    for reach in REACHES:
        stage = FirstStage(problem, assigner, start, reach)
        outcome = _meeting_goals(stage.method, stage.problem, assigner)
        found = stage.solution(held_by_tolls(outcome, stage.problem) if pin else outcome)
        if not stage.auxiliary.leans_on_box(outcome.flow) or not assigner.monitor.remaining:
            return found
        problem, start = found.problem, found.state.start
    state = replace(found.state, stop=Stop.STALLED)
    return replace(found, state=state, notes=(*found.notes, note("unbounded_variable")))


class FirstStage:
    """The `method`, set up for a `problem` in which loads stand for the goals' variables."""

    def __init__(
        self, problem: FlowProblem, assigner: Assigner, start: Start | None, reach: float = 1.0
    ) -> None:
        dsd = assigner.decomposition(problem.costs.supernetwork, problem.cost_operator, start)
        values = problem.goals.best_values(dsd.flow)
        self.auxiliary = AuxiliaryLoads.of(replace(problem, goals=problem.goals.at(values)), reach)
        self.assigner, self.problem = assigner, (problem := self.auxiliary.extended)
        supernetwork, goals, optimum = problem.costs.supernetwork, problem.goals, problem.optimum
        if len(values):
            start_here = Start(supernetwork, self.auxiliary.joined(dsd.routes, values))
            dsd = assigner.decomposition(supernetwork, problem.cost_operator, start_here)
        known = np.array([start.multipliers.get(n, 0) if start else 0 for n in goals.names], float)
        self.method = assigner.method(
            dsd,
            Subproblem(
                problem.cost_operator, problem.costs, goals, None if optimum else problem.pricing
            ),
            goals.signed(known),
            CLOSER_GOALS if len(goals) else CLOSER_OPTIMUM if optimum else JUST_INSIDE,
            for_tolls=len(goals) > 0 or optimum is not None,
        )

    def solution(self, outcome: Outcome) -> SideConstrainedEquilibrium:
        """The outcome in the terms of the problem as it was stated."""
        stated, supernetwork = self.auxiliary.stated, self.auxiliary.stated.costs.supernetwork
        notes, adjustment = list(outcome.notes), outcome.adjustment
        if doubtful := _not_shown_convex(self.problem):
            notes.append(note("goals_not_convex", goals=doubtful))
        # The best flow on simple routes is NP-hard to find, and no permitted toll supports it.
        needs_cycles = outcome.ending is Ending.NEEDS_CYCLES and self.assigner.monitor.remaining > 0
        stop = None if needs_cycles else self.assigner.stop(outcome.ending)
        if outcome.cycle and (needs_cycles or stop is Stop.STALLED):
            notes.append(note("goals_need_cycles", links=supernetwork.links_on(outcome.cycle)))
        flow, toll_cost = (
            own[supernetwork.index.traffic] for own in (outcome.flow, outcome.toll_cost)
        )
        toll, routes = (
            supernetwork.toll_points.conversion @ toll_cost,
            self.auxiliary.parted(outcome.routes),
        )
        return SideConstrainedEquilibrium(
            problem=replace(stated, goals=stated.goals.at(self.auxiliary.values(outcome.flow))),
            accuracy=self.assigner.accuracy,
            state=Equilibrium(stated.costs, toll, routes, flow, stop=stop),
            multipliers=outcome.multipliers[: len(stated.goals)],
            toll_cost=toll_cost,
            adjustment=adjustment.amount[: len(stated.goals)],
            adjustment_bound=0 if doubtful else adjustment.bound,
            needs_cycles=needs_cycles,
            local=bool(doubtful) or not adjustment.least or needs_cycles,
            marginal=isinstance(outcome.problem.costs, Marginal),
            notes=tuple(notes),
        )


def _meeting_goals(method: MultiplierMethod, problem: FlowProblem, assigner: Assigner) -> Outcome:
    goals, dsd = problem.goals, method.decomposition
    if not problem.costs.supernetwork.pairs.loads.any():
        missed = goals.excess(goals.functions.values(dsd.flow))
        return Outcome.of(method, Ending.CONVERGED, Adjustment(missed, np.inf, least=True))
    if problem.optimum is None and (targets := Unbalanced.of(method)):
        return targets.approached(assigner)
    outcome = Outcome.of(method, method.run())
    if outcome.ending is Ending.GOALS_IN_DOUBT:
        outcome = _adjusted(outcome)
    if (
        outcome.ending not in (Ending.BEYOND_TOLLS, Ending.STALLED)
        or method.problem.pricing is None
    ):
        return outcome
    # A queue costs every class the same, so that problem is monotone. A search then finds tolls.
    afresh = replace(outcome, adjustment=Adjustment(np.zeros(len(goals)), 0, least=True), notes=())
    alike = afresh.restarted(replace(method.problem, pricing=None), known_attainable=False)
    if alike.ending is Ending.GOALS_IN_DOUBT:
        alike = _adjusted(alike)
    return replace(alike, notes=(*alike.notes, note("goal_flow_by_queues")))


def _adjusted(outcome: Outcome) -> Outcome:
    """Move the goals by the least amount that lets a flow meet them (5.2.3), and solve again."""
    method, problem = outcome.method, outcome.problem
    goals, dsd, monitor = problem.goals, method.decomposition, method.monitor
    # Adjusted goals empty some routes, which the closed form for logit choice never does.
    dsd.closed_form = False
    found = least_adjustment(dsd, problem, method.accuracy, monitor)
    notes = [note("adjustment_not_least", bound=found.bound)] * bool(
        not found.least and found.bound > 0
    )
    if not found.least and not (found.bound > 0 and monitor.remaining):
        found = replace(found, amount=found.amount * (found.bound > 0))
        return Outcome.of(method, Ending.STALLED, found, notes)
    # A curved goal that only touches F has no multiplier, nor has any goal that empties a logit
    # alternative. Their limits are relaxed by a quarter of the violation that is allowed, which
    # leaves less of it to the iterations.
    curved = goals.functions.nonlinear | (problem.travel.choices is not None)
    allowed = curved * goals.adjusted(found.amount).scale * method.accuracy.violation
    if (goals.functions.nonlinear & (abs(found.amount) > allowed)).any():
        notes.append(note("adjusted_to_edge"))
    least, beyond = (
        goals.adjusted(found.amount + k * np.sign(found.amount) * allowed) for k in (0, 0.25)
    )
    # An equality is widened and not moved, since it may have been adjusted to meet another.
    lower, upper = np.minimum(least.lower, beyond.lower), np.maximum(least.upper, beyond.upper)
    relaxed = replace(beyond, lower=lower, upper=upper)
    if (found.amount * allowed).any():
        tighter = replace(method.accuracy, violation=method.accuracy.violation * 2 / 3)
        method = replace(method, accuracy=tighter)
    jacobian = goals.functions.jacobian(dsd.flow)
    if dsd.cycles.allowed or not (covers := goals.targets @ jacobian).all():
        outcome = Outcome.of(method, Ending.GOALS_IN_DOUBT, found, notes)
        return outcome.restarted(replace(problem, goals=relaxed))
    # Targets leave no choice of flow, and tolls that cancel all costs support any.
    cancelling = -(goals.targets * (jacobian @ (problem.costs.cost(dsd.flow) / covers)))
    return Outcome.of(replace(method, multipliers=cancelling), Ending.CONVERGED, found, notes)


def _not_shown_convex(problem: FlowProblem) -> list[str]:
    goals, most = problem.goals, problem.costs.supernetwork.most_loads
    doubtful = unproven(goals.functions, goals.lower, goals.upper, (0 * most, most))
    names = [goals.names[k] for k in np.flatnonzero(doubtful)]
    at_most_zero = np.full(1, -np.inf), np.zeros(1)
    if problem.optimum and unproven(problem.optimum, *at_most_zero, (0 * most, most)).any():
        names.append("the objective over flows")
    return names
