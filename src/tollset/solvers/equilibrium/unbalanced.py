"""Targets on most links that do not conserve flow, as rounded or counted ones never do.

Their least adjustment lies where subsidies would make a cycle negative, so it is NP-hard (5.1).
Two problems that are easy bracket it:

1. The least change that conserves flow at each node. No adjustment is smaller.
2. An equilibrium under tolls that rise steeply where a link exceeds its conserved target. A flow
   that exceeds none of them and serves the demand can differ from them only by cycles.

The second is the exponential method of multipliers (Tseng and Bertsekas 1993) with a hyperbola for
the exponential. Its tolls are positive, so no cycle ever pays.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from tollset.network.arrays import Floats, Ints, inner, owners, totals
from tollset.notes import note
from tollset.solvers.equilibrium.adjustment import Adjustment, Outcome
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, REFERENCE, Assigner
from tollset.solvers.equilibrium.multipliers import MultiplierMethod
from tollset.solvers.equilibrium.optimum import Sorting
from tollset.solvers.equilibrium.stopping import Ending, Subproblem
from tollset.solvers.problem.costs import Costs
from tollset.solvers.problem.solution import Start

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
