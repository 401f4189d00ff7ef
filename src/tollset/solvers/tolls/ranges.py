"""How far each toll can vary over P ∩ T, and the regularity condition of 5.2.2.

That condition asks that under every toll in T, each cheapest route can be in use.
Route flows are not unique, so a route counts as used if some decomposition of f* uses it. Routes
are handled by origin: a route is cheapest exactly if each of its links is tight for its origin.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData
from scipy import sparse

from tollset.errors import ModelError, SolverError
from tollset.models.objectives import minimise
from tollset.network.arrays import Flags, Floats, Ints, owners
from tollset.network.paths.routes import Graph, Routes
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.backends.factory import adapter
from tollset.solvers.entropy.split import Groups, cheapest_bushes
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime import Monitor
from tollset.solvers.tolls.cutting import CuttingPlanes
from tollset.solvers.tolls.phases import phase_one, with_objective
from tollset.solvers.tolls.problem import SecondStage
from tollset.solvers.tolls.rows import Separator


def extremes(
    problem: SecondStage, solver: Any, monitor: Monitor
) -> tuple[Floats, Floats, list[Floats]]:
    """Each link's least and greatest toll, and the toll vectors that showed them."""
    with problem.searching(adapter(solver), monitor) as search:
        outcome = phase_one(search)
        if outcome.stopped and not outcome.has_solution:
            raise SolverError(f"toll ranges are unfinished: {monitor.stop_reason()}")
        if not outcome.has_solution:
            raise ModelError("no permitted tolls reproduce the goal flow, so there are no ranges")
        with with_objective(search.stage, lambda _: minimise(0)) as stated:
            return _each_toll(search, stated.objective)


def _each_toll(
    search: CuttingPlanes, objective: ObjectiveData
) -> tuple[Floats, Floats, list[Floats]]:
    stage, monitor = search.stage, search.monitor
    seen = [stage.tolls()]
    least, greatest = seen[0].copy(), seen[0].copy()
    for point, toll in zip(stage.points, stage.toll, strict=True):
        for sense, found, bound in (
            (pyo.minimize, least, toll.lb),
            (pyo.maximize, greatest, toll.ub),
        ):
            if found[point] == bound:
                continue
            objective.expr, objective.sense = toll, sense
            outcome = search.optimise()
            if outcome.status == "unbounded":
                found[point] = -int(sense) * np.inf
            elif outcome.status == "optimal":
                seen.append(stage.tolls())
                np.minimum(least, seen[-1], out=least)
                np.maximum(greatest, seen[-1], out=greatest)
            else:
                reason = monitor.stop_reason() if outcome.stopped else outcome.status
                raise SolverError(f"toll ranges are unfinished: {reason}")
        monitor.record("ranges", gap=search.rows.gap)
    return least, greatest, seen


def is_unique(solution: SideConstrainedEquilibrium, least: Floats, greatest: Floats) -> bool:
    """Each end of a range is uncertain by what counts as no toll, and more along a long route."""
    return bool((greatest - least <= 10 * solution.state.scales.zero_toll(solution.accuracy)).all())


def is_regular(separator: Separator, tolls: Iterable[Floats]) -> bool:
    """Whether each of these tolls leaves only usable routes cheapest."""
    routes, graph = separator.routes, separator.graph
    if separator.solution.supernetwork.has_unique_routes:
        # Logit choice uses every route.
        return True
    in_use = routes.select(
        routes.flow > np.minimum(separator.trace[routes.pair], 1e-3 * graph.demand[routes.pair])
    )
    used = np.zeros((graph.origin_count, graph.arc_count), bool)
    used[np.repeat(graph.origin[in_use.pair], np.diff(in_use.start)), in_use.arcs] = True
    used = used[:, : graph.road_count]
    travelled = in_use.select(np.diff(in_use.start) > 0)
    tolerance = 100 * separator.solution.accuracy.gap * separator.trip_cost
    for toll in {toll.round(9).tobytes(): toll for toll in tolls}.values():
        unused = _on_cheapest_routes(travelled, separator.generalised_cost(toll), tolerance) & ~used
        if unused.any():
            if not _can_carry_flow(graph, used, unused):
                return False
            used |= unused
    return True


def _on_cheapest_routes(used: Routes, cost: Floats, tolerance: float) -> Flags:
    """For each origin, the road arcs of its bush of cheapest simple routes."""
    graph = used.graph
    bushes = cheapest_bushes(used, Groups.of(used), cost, tolerance, np.ones(graph.arc_count, bool))
    # Each origin's nodes follow its root, which no edge enters.
    origin = np.cumsum(np.diff(bushes.edges.start) == 0)[owners(bushes.edges.start)] - 1
    on_road = (bushes.arc >= 0) & (bushes.arc < graph.road_count)
    found = np.zeros((graph.origin_count, graph.road_count), bool)
    found[origin[on_road], bushes.arc[on_road]] = True
    return found


def _can_carry_flow(graph: Graph, used: Flags, unused: Flags) -> bool:
    """Whether origins can swap flow so that each unused arc gets some and no load changes."""
    origin, arc = np.nonzero(used | unused)
    columns, ones = np.arange(len(arc)), np.ones(len(arc))
    size = graph.origin_count * graph.node_count

    def incidence(rows: Ints, count: int) -> sparse.csr_array:
        return sparse.csr_array((ones, (rows, columns)), shape=(count, len(arc)))

    leaves, enters = (origin * graph.node_count + ends[arc] for ends in (graph.tail, graph.head))
    balance = incidence(leaves, size) - incidence(enters, size)
    rows = sparse.vstack([balance, graph.on_loads(incidence(arc, graph.arc_count).T).T])
    lower = np.where(unused[origin, arc], 1, -np.inf)
    return linear_program(0 * ones, rows, 0, 0, lower, np.inf).is_optimal
