"""The first stage: from costs and goals, or an optimum, to the side-constrained equilibrium f*.

One method solves every problem here. Each step restates a problem as one that the method takes, and
maps the outcome back. Goals that no flow meets are moved by the least amount, in `adjustment.py`.

A goal's own variable becomes a load: lower + unit × load, with the load between 0 and a pair's
demand. So it needs finite bounds. Where the modeller gave none, or very wide ones, a box around its
start stands in. For convex goals, a solution that does not lean on that box is a solution without.

An optimum becomes targets on its links, and elsewhere travellers choose (6.3). Classes that pay the
same tolls are then sorted over the routes of those link flows f*. Class k chooses by t + p / v_k,
or alike by v_k t + p. In that second form all feel a multiplier the same, and at f* the times are
constants. So the tolls are the multipliers of an ordinary problem,

    minimise  Σ_k v_k t(f*)·f_k  subject to  Σ_k f_k = f*,

whatever the values of time v_k (Yang and Huang 2004, Transportation Research B 38).

Targets on most links that do not conserve flow, as counted ones never do, become steep costs. Their
least adjustment lies where subsidies would make a cycle negative, so it is NP-hard (5.1). Two
problems that are easy bracket it:

1. The least change that conserves flow at each node. No adjustment is smaller.
2. An equilibrium under tolls that rise steeply where a link exceeds its conserved target. A flow
   that exceeds none of them and serves the demand can differ from them only by cycles.

The second is the exponential method of multipliers (Tseng and Bertsekas 1993) with a hyperbola for
the exponential. Its tolls are positive, so no cycle ever pays.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from tollset.network.arrays import Floats, Ints, inner, owners, totals
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.index import SAME
from tollset.network.supernetwork.steps import with_auxiliary_loads, with_auxiliary_routes
from tollset.notes import Stop, note
from tollset.solvers.equilibrium.adjustment import Adjustment, Outcome, least_adjustment
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, REFERENCE, Assigner
from tollset.solvers.equilibrium.decomposition import NegativeCycles
from tollset.solvers.equilibrium.multipliers import Ending, MultiplierMethod, Subproblem
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.costs import Costs, Marginal, TravelCosts
from tollset.solvers.problem.reading import FlowProblem, require_steerable
from tollset.solvers.problem.solution import (
    Equilibrium,
    SideConstrainedEquilibrium,
    Start,
    target_scales,
)

# Rounds in a row with flow on cycles, after which classes are no longer sorted over an optimum.
CYCLE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Sorting:
    """The costs v_k t, in units of the mean value of time, which is `money`.

    The part t(f) that all classes share gives curvature. What each feels beyond it, its `extra`
    share of t, is `held` at f* where that is known.
    """

    costs: TravelCosts
    weight: Floats
    extra: Floats
    money: float
    held: Floats | None

    @classmethod
    def of(cls, costs: TravelCosts, flow: Floats | None = None) -> Self | None:
        """None unless a multiplier costs every class the same money."""
        s = costs.supernetwork
        if s.toll_points.alike or s.index.auxiliary:
            return None
        gradient = s.index.vector(s.index.totals[0], 1)
        paid = (s.toll_points.pricing @ gradient)[s.index.by_layer[:, 0]] * s.toll_per_cost
        alike = s.toll_points.money * s.index.of_layers("road_share")
        if not np.allclose(paid, alike, rtol=SAME, atol=0):
            return None
        money = float(np.average(s.toll_per_cost[s.pairs.layer], weights=s.pairs.loads))
        share = s.toll_per_cost / money
        weight = np.ones(len(s.index))
        weight[s.index.by_layer] = share[:, None]
        weight[s.index.choices] = share[s.pairs.layer[s.index.choice_pair]]
        held = None if flow is None else costs.cost(flow)
        return cls(costs, weight, (share - 1) * s.index.of_layers("road_share"), money, held)

    def cost(self, flow: Floats) -> Floats:
        s, cost = self.costs.supernetwork, self.costs.cost(flow)
        time = (cost if self.held is None else self.held)[s.index.totals]
        weighted = self.weight * cost
        weighted[s.index.by_layer] += np.outer(self.extra, time)
        return weighted

    def curvature(self, flow: Floats) -> Floats:
        return self.weight * self.costs.curvature(flow)

    def in_multipliers(self, toll: Floats) -> Floats:
        """Prices in these costs' units, as multipliers of the problem that they stand for."""
        return toll * self.money / self.costs.supernetwork.toll_points.money


def held_by_tolls(optimum: Outcome, problem: FlowProblem) -> Outcome:
    """The equilibrium that keeps an optimum's flows, unless its marginal tolls can be charged.

    They cannot on a part of the network alone, nor if classes that pay alike feel them differently.
    """
    supernetwork, flow, everywhere = problem.costs.supernetwork, optimum.flow, problem.pinned.all()
    if problem.optimum is None or optimum.ending is not Ending.CONVERGED:
        return optimum
    if everywhere and supernetwork.can_charge(optimum.toll_cost):
        return optimum
    links = supernetwork.index.links[problem.pinned]
    scales = target_scales(supernetwork, flow)[links]
    goals = optimum.problem.goals.with_targets(links, flow[links], scales)
    pinned = Subproblem(problem.felt, problem.costs, goals, problem.pricing)
    sorting = Sorting.of(problem.costs, flow) if everywhere else None
    held = _sorted(optimum, pinned, sorting) if sorting else optimum.restarted(pinned, "targets")
    # With fixed demand, how the optimum shares its routes among the classes is arbitrary.
    arbitrary = problem.costs.choices is None and held.ending is not Ending.BEYOND_TOLLS
    if held.ending in (Ending.CONVERGED, Ending.STOPPED) or (arbitrary and everywhere):
        return held
    if everywhere:
        return replace(optimum, notes=(*optimum.notes, note("goal_flow_by_class")))
    if problem.pricing is None:
        return held
    alike = held.restarted(replace(pinned, pricing=None))
    return replace(alike, notes=(*alike.notes, note("goal_flow_by_queues")))


def _sorted(optimum: Outcome, pinned: Subproblem, sorting: Sorting) -> Outcome:
    """Find the common tolls that hold the optimum's flows, which the last goals state."""
    costs, goals, index = pinned.travel, pinned.goals, pinned.travel.supernetwork.index
    marginal = (costs.cost(optimum.flow) + optimum.toll_cost)[index.links]
    limited = np.zeros(len(goals), bool)
    if costs.choices:
        # Where trips can change, the poorest class may have to be paid to fill the roads.
        optimum.method.decomposition.cycles = NegativeCycles(CYCLE_ROUNDS)
    elif len(marginal) == len(index.totals):
        # No flow lies below a least one, so upper limits do. Their tolls make no cycle negative.
        limited[-len(marginal) :] = (marginal > 0) & (marginal >= 0).all()
    lower = np.where(limited, -np.inf, goals.lower)
    goals = replace(goals, lower=lower, targets=goals.targets & ~limited)
    found = optimum.restarted(Subproblem(sorting, costs, goals), "targets")
    return replace(found, problem=pinned, multipliers=sorting.in_multipliers(found.multipliers))


# Fewer targets than this share of the links leave the ordinary adjustment room enough.
MOST_LINKS = 0.5
# The slopes of the tolls, in turn, as multiples of the network's typical curvature. Steeper ones
# come little nearer, and take far longer. All but the last are solved to a rough gap.
PENALTIES, ROUGH_GAP = (3, 30, 300, 3000), 1e-3
# A toll bends from nothing to its slope over this share of a typical link's cost.
BEND = 0.3


@dataclass(frozen=True, eq=False)
class Unbalanced:
    """Goal k is `factor[k]` × the flow on `link[k]`. It can at best reach the flow `conserved[k]`.

    `bound` is the weighted norm of that change.
    """

    method: MultiplierMethod
    sorting: Sorting | None
    link: Ints
    factor: Floats
    conserved: Floats
    bound: float

    @classmethod
    def of(cls, method: MultiplierMethod) -> "Unbalanced | None":
        """None for other goals than these, and where listing all routes makes the search exact."""
        problem, flow = method.problem, method.decomposition.flow
        goals, supernetwork = problem.goals, problem.travel.supernetwork
        if len(goals) < MOST_LINKS * len(supernetwork.index.links):
            return None
        if (sorting := Sorting.of(problem.travel)) is None and problem.pricing is not None:
            return None
        rows = goals.functions.jacobian(flow)
        single = (goals.lower == goals.upper) & (np.diff(rows.indptr) == 1)
        link, factor = rows.indices, rows.data
        if (
            not (single & ~goals.functions.nonlinear).all()
            or not np.isin(link, supernetwork.index.links).all()
        ):
            return None
        if len(np.unique(link)) < len(link):
            return None
        missed = goals.excess(goals.functions.values(flow)) / factor
        weight = abs(goals.weight * factor)
        change = _least_change(_incidence(problem, link), missed, weight)
        conserved = flow[link] - missed + change
        balanced = (abs(change * factor) <= method.accuracy.violation * goals.scale).all()
        if balanced or conserved.max() <= 0 or supernetwork.finder.can_list_routes:
            return None
        return cls(method, sorting, link, factor, conserved, float(np.linalg.norm(weight * change)))

    def approached(self, assigner: Assigner) -> Outcome:
        """The equilibrium under ever steeper tolls, whose last values are the multipliers."""
        dsd, travel = self.method.decomposition, self.method.problem.travel
        costs, wanted = self.sorting or self.method.problem.costs, dsd.flow.copy()
        wanted[self.link] = np.maximum(self.conserved, 0)
        flow, total = wanted[travel.supernetwork.index.links], travel.total(wanted)
        toll, bend = abs(costs.cost(wanted))[self.link], BEND * total / flow.sum()
        rough = replace(assigner, accuracy=replace(assigner.accuracy, gap=ROUGH_GAP))
        for penalty in PENALTIES:
            slope = penalty * total / inner(flow, flow)
            steep = _SteepTolls(costs, self.link, toll - slope * self.conserved, slope, bend)
            using, closer = (
                (assigner, REFERENCE) if penalty == PENALTIES[-1] else (rough, JUST_INSIDE)
            )
            start = Start(travel.supernetwork, dsd.routes)
            found = using.equilibrium(
                travel, None, start, felt=steep, closer=closer, stage="adjustment"
            )
            dsd.move_to(found.routes)
            toll = steep.toll(found.flow)
            if found.stop:
                break
        goals, toll = self.method.problem.goals, toll / self.factor
        return Outcome.of(
            replace(
                self.method, multipliers=self.sorting.in_multipliers(toll) if self.sorting else toll
            ),
            Ending.STOPPED if found.stop else Ending.CONVERGED,
            Adjustment(goals.excess(goals.functions.values(found.flow)), self.bound, least=False),
            [note("targets_unbalanced", bound=self.bound)],
        )


@dataclass(frozen=True, eq=False)
class _SteepTolls:
    """The costs, with a toll of max(0, offset + slope × flow) on each link, rounded at its kink."""

    costs: Costs
    link: Ints
    offset: Floats
    slope: float
    bend: float

    def toll(self, flow: Floats) -> Floats:
        line = self.offset + self.slope * flow[self.link]
        return np.asarray(line + np.hypot(line, self.bend)) / 2

    def cost(self, flow: Floats) -> Floats:
        return self.costs.cost(flow) + totals(self.link, self.toll(flow), len(flow))

    def curvature(self, flow: Floats) -> Floats:
        line = self.offset + self.slope * flow[self.link]
        slope = self.slope * self.toll(flow) / np.hypot(line, self.bend)
        return self.costs.curvature(flow) + totals(self.link, slope, len(flow))


def _incidence(problem: Subproblem, link: Ints) -> sparse.csr_array:
    """Places × targets: +1 where a link leaves, -1 where it enters.

    Nodes are one place if any flow could pass between them: over a link without a target, within a
    zone or, where demand varies, between zones.
    """
    supernetwork = problem.travel.supernetwork
    network, size = supernetwork.roads, len(supernetwork.roads.node_ids)
    link = np.searchsorted(supernetwork.index.links, link)
    zone = owners(network.zones.start) * supernetwork.has_fixed_traffic
    ends = (
        np.append(np.delete(network.tail, link), network.zones.node).astype(np.int32),
        np.append(np.delete(network.head, link), size + zone).astype(np.int32),
    )
    joined = sparse.csr_array((np.ones(len(ends[0])), ends), (size + len(zone),) * 2)
    place = connected_components(joined, directed=False)[1]
    at = place[np.append(network.tail[link], network.head[link])], np.tile(np.arange(len(link)), 2)
    return sparse.csr_array((np.repeat([1.0, -1.0], len(link)), at))


def _least_change(incidence: sparse.csr_array, feasible: Floats, weight: Floats) -> Floats:
    """Minimise Σ (weight × change)² subject to incidence @ (change - feasible) = 0."""
    spread = sparse.diags_array(weight**-2.0) @ incidence.T
    laplacian = sparse.csr_array(incidence @ spread)
    # Each connected part has one potential to spare.
    free = np.ones(laplacian.shape[0], bool)
    free[np.unique(connected_components(laplacian, directed=False)[1], return_index=True)[1]] = (
        False
    )
    if not free.any():
        return 0 * feasible
    potential = spsolve(sparse.csc_array(laplacian[free][:, free]), (incidence @ feasible)[free])
    return np.asarray(sparse.csc_array(spread)[:, free] @ potential)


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
        pricing = None if optimum else problem.pricing
        stated = Subproblem(problem.cost_operator, problem.costs, goals, pricing)
        closer = CLOSER_GOALS if len(goals) else CLOSER_OPTIMUM if optimum else JUST_INSIDE
        for_tolls = len(goals) > 0 or optimum is not None
        self.method = assigner.method(dsd, stated, goals.signed(known), closer, for_tolls=for_tolls)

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
