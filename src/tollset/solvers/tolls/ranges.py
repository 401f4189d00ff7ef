"""How far each toll can vary over P ∩ T, and whether the regularity condition of 5.2.2 holds."""

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, SolverError
from tollset.models.objectives import minimise
from tollset.network.arrays import Floats
from tollset.solvers.tolls.phases import TollOptimiser


def extremes(optimiser: TollOptimiser) -> tuple[Floats, Floats, list[Floats]]:
    """Each link's least and greatest toll, and the toll vectors that showed them."""
    search, stage = optimiser.search, optimiser.search.stage
    outcome = optimiser.phase_one()
    if outcome.stopped:
        raise SolverError(f"toll ranges are unfinished: {optimiser.monitor.stop_reason}")
    if not outcome.has_solution:
        raise ModelError("no permitted tolls achieve the goals, so there are no ranges")
    seen = [stage.tolls()]
    least, greatest = seen[0].copy(), seen[0].copy()
    objective = stage.aim(minimise(0))
    for link, toll in zip(stage.links, stage.toll, strict=True):
        for sense, found, bound in (
            (pyo.minimize, least, toll.lb),
            (pyo.maximize, greatest, toll.ub),
        ):
            if found[link] == bound:
                continue
            objective.expr, objective.sense = toll, sense
            outcome = search.optimise()
            if outcome.status == "unbounded":
                found[link] = -int(sense) * np.inf
            elif outcome.status == "optimal":
                seen.append(stage.tolls())
                np.minimum(least, seen[-1], out=least)
                np.maximum(greatest, seen[-1], out=greatest)
            else:
                reason = optimiser.monitor.stop_reason if outcome.stopped else outcome.status
                raise SolverError(f"toll ranges are unfinished: {reason}")
        optimiser.monitor.record("ranges", gap=search.gap)
    return least, greatest, seen
