"""An optimum as targets: it fixes the flows on its links, and elsewhere travellers choose (6.3)."""

from dataclasses import replace

import numpy as np

from tollset.notes import note
from tollset.solvers.equilibrium.iterate import Subproblem
from tollset.solvers.equilibrium.negative_cycles import NegativeCycles
from tollset.solvers.equilibrium.outcome import Outcome
from tollset.solvers.equilibrium.sorting import Sorting
from tollset.solvers.equilibrium.stopping import Ending
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.solution import target_scales

# Rounds in a row with flow on cycles, after which classes are no longer sorted over an optimum.
CYCLE_ROUNDS = 3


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
