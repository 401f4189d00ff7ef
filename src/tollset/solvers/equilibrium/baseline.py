"""The base is the city under today's tolls, if any. It anchors the choices and all gains."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from tollset.errors import InputError, SolverError, listing
from tollset.network.arrays import Floats, totals
from tollset.network.supernetwork.given_trips import GivenTrips
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import by_pair
from tollset.notes import Stop
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start


def with_baseline(
    problem: Problem, assigner: Assigner, start: Start | None
) -> tuple[Problem, Start | None]:
    """The problem with its demand curves and its base, and a start for it."""
    flows, queues = problem.flows, problem.queues
    if not flows.costs.is_anchored:
        costs, anchor = anchored(flows.costs, assigner)
        flows = replace(flows, costs=costs)
    else:
        anchor = None
    start = start or (anchor.start if anchor else None)
    elastic = flows.costs.supernetwork.travellers.elastic

    @cache
    def baseline() -> Equilibrium:
        if anchor and (elastic is None or elastic.reference_cost is None) and not len(queues):
            return anchor
        with assigner.monitor.overtime():
            return base_equilibrium(flows.costs, assigner, start, queues)

    return replace(problem, flows=flows, policy=replace(problem.policy, base=baseline)), start


def base_equilibrium(
    costs: TravelCosts, assigner: Assigner, start: Start | None, queues: SideConstraints | None
) -> Equilibrium:
    """Any `queues` form anew."""
    costs = costs if queues is None else replace(costs, queueing=0.0)
    found = assigner.equilibrium(costs, costs.supernetwork.today, start, queues, stage="untolled")
    return found.finished("the base")


def anchored(costs: TravelCosts, assigner: Assigner) -> tuple[TravelCosts, Equilibrium | None]:
    """The costs with the curves and offsets that they need, and the given trips' flows."""
    s = costs.supernetwork
    if costs.is_anchored:
        return costs, None
    today = assigner.as_given(costs, "reference")
    if today.stop is Stop.STALLED:
        raise SolverError("the equilibrium that anchors the demand did not converge")
    for needed, offsets in (s.public_share, _mode_offsets), (s.by_period, _time_offsets):
        if needed is not None:
            costs = replace(costs, offsets=offsets(today))
            today = replace(today, costs=costs)
    if (elastic := s.travellers.elastic) is None:
        return costs, today
    if elastic.reference_cost is None:
        reference, spent = today.cheapest_trips().least, figures.mean_costs(today)
    else:
        reference = spent = np.array(
            by_pair(_by_class(s, elastic.reference_cost), s.pair_names(), "reference cost")
        )
    # A cost that was found may be zero, as between adjacent zones. One that was given may not.
    free = (spent == 0) & (elastic.reference_cost is None and spent.any())
    if (faulty := np.flatnonzero(~(np.isfinite(spent) & (spent > 0) | free))).size:
        pair = s.pair_names()[faulty[0]]
        raise InputError(f"elastic demand needs a positive reference cost for {pair}")
    costs = replace(costs, curves=s.demand_curves(reference, spent))
    return costs, replace(today, costs=costs)


def _mode_offsets(today: Equilibrium) -> Floats:
    """The constants of public transport at which the two modes tie, at their given shares."""
    s, given = today.supernetwork, GivenTrips.today(today.supernetwork)
    assert s.public_share is not None
    least = np.full((len(s.legs), 2), np.nan)
    least[given.leg, given.mode] = given.supernetwork.finder.search(today.generalised_cost).least
    if (lost := np.isnan(least[:, 1]) & (s.public_share > 0)).any():
        ids, legs = s.network.zones.ids, s.legs[np.flatnonzero(lost)]
        pairs = listing(
            (ids[o], ids[d]) for o, d in zip(legs.origin, legs.destination, strict=True)
        )
        raise InputError(
            f"there are public_trips for {pairs}, but public transport has no service there"
        )
    return np.nan_to_num(least[:, :1] - least).ravel()


def _time_offsets(today: Equilibrium) -> Floats:
    """The constants at which all of a pair's periods cost its mean, at their given shares."""
    s, own = today.supernetwork, figures.leg_costs(today)
    share = s.legs.trips / s.pairs.trips[s.leg_pair]
    theta = np.array(s.travellers.time_thetas)[s.legs.layer]
    mean = totals(s.leg_pair, share * own)[s.leg_pair]
    offsets = mean - own - np.log(share) / np.where(theta > 0, theta, 1)
    of_modes = today.costs.offsets
    return np.append(np.zeros(len(np.r_[s.index.modes])) if of_modes is None else of_modes, offsets)


def _by_class(s: Supernetwork, given: Any) -> Any:
    return s.travellers.by_class(given) if isinstance(given, dict) else given
