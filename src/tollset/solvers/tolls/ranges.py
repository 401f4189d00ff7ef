"""How far each toll can vary over P ∩ T."""

from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData

from tollset.errors import ModelError, SolverError
from tollset.models.objectives import minimise
from tollset.network.arrays import Floats
from tollset.solvers.backends.factory import adapter
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.cutting import CuttingPlanes
from tollset.solvers.tolls.phases import phase_one, with_objective
from tollset.solvers.tolls.problem import SecondStage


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
    return bool((greatest - least <= 10 * solution.scales.zero_toll(solution.accuracy)).all())
