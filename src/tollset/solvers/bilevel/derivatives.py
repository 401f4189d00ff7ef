"""The derivatives of an answer's flows by its tolls, and whether they hold in both directions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from tollset.errors import SolverError
from tollset.network.arrays import Flags, Floats
from tollset.notes import Stop
from tollset.solvers.cases import each_case
from tollset.solvers.certify.answer import Answer
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.sensitivity import TRACE, sensitivity_at
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium

# The routes in use must be settled far below the size of the trial changes.
GAP = 1e-12
# A trial changes no cost by more than this share of a trip's. A route that it makes cheaper than
# those in use, by the second share of that change, was tied with them and unused.
TRIAL, UNDERCUT = 1e-6, 1e-2


def link_derivatives(
    answer: Answer, tolls: Sequence[Mapping[Any, float]], assigner: Assigner
) -> tuple[Floats, Flags]:
    """For each change in tolls: that in the answer's link flows, and whether it is one-sided."""
    found = np.zeros((len(tolls), len(answer.network.link_ids)))
    one_sided = np.zeros(len(tolls), bool)
    for probability, case in each_case(answer):
        s = case.supernetwork.able_to_charge(chain(*tolls))
        charges = np.array([s.toll_points.charge @ s.index.toll_vector(own) for own in tolls])
        moved, kinked = _of_loads(case, charges, assigner)
        by_period = moved[:, s.index.by_period(s.index.links)]
        found += probability * (
            by_period.sum(axis=1) if answer.period is None else by_period[:, answer.period]
        )
        one_sided |= kinked
    return found, one_sided


def _of_loads(answer: Answer, charges: Floats, assigner: Assigner) -> tuple[Floats, Flags]:
    assigner = replace(
        assigner, accuracy=replace(assigner.accuracy, gap=min(GAP, assigner.accuracy.gap))
    )
    queues = answer.queues or SideConstraints.none(len(answer.flow))
    costs = replace(answer.costs, queueing=0.0) if len(queues) else answer.costs
    state = assigner.equilibrium(costs, answer.toll, answer.start, queues, closer=1)
    if state.stop not in (None, Stop.STALLED):
        raise SolverError(f"the equilibrium is unfinished: {state.stop}")
    jacobian, sensitivity = sensitivity_at(state, queues, forward=True)
    moved = sensitivity.by_costs(charges, np.zeros((len(charges), sensitivity.queue_count)))
    if not sensitivity.is_exact:
        raise SolverError("the derivatives did not converge")
    return moved, _undercut(state, charges + moved @ jacobian.T, abs(charges).max(axis=1))


def _undercut(state: Equilibrium, changes: Floats, sizes: Floats) -> Flags:
    """Whether a little of each change in costs, up or down, brings an unused route into use."""
    s, routes, cost = state.supernetwork, state.routes, state.generalised_cost
    step = TRIAL * state.scales.trip_cost.max()
    used = routes.select(routes.flow > TRACE * routes.graph.demand[routes.pair])
    if s.entropy is not None:
        # A logit alternative that next to nobody takes ties with the others, and is no kink.
        faint = state.flow[s.index.choices] <= TRACE * s.entropy.demand
        cost = cost + s.index.vector(s.index.choices, faint * step / TRIAL)

    def saving(own: Floats) -> Floats:
        known = used.costs(own)
        return np.asarray(known[used.lowest(known)] - s.finder.search(own).least)

    at_rest = saving(cost)

    def undercuts(change: Floats, size: float) -> bool:
        moved = (saving(cost + way * step / size * change) - at_rest for way in (1, -1))
        return bool(size) and any(gain.max(initial=0) > UNDERCUT * step for gain in moved)

    return np.array(list(map(undercuts, changes, sizes)), bool)
