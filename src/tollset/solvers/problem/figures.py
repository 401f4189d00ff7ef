"""The one definition of each figure, for objectives, summaries, tables and reports.

Costs and times are in the network's units. Revenue, surplus and welfare are in money, by each
class's own value of time. Existing tolls and fares are transfers: travellers bear them and an
operator gains them, so they are no part of the total cost, and cancel in welfare.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, inner, selection
from tollset.network.supernetwork.cases import GivenTrips
from tollset.solvers.problem.costs import Anchor
from tollset.solvers.problem.solution import Equilibrium


def total_cost(state: Equilibrium) -> float:
    """t(f)·f in car equivalents, with queues and without tolls."""
    return inner(state.costs.resource_cost(state.flow), state.flow)


def revenue(state: Equilibrium) -> float:
    """Of the tolls that are set, without the existing ones."""
    return _metered(state) + inner(state.supernetwork.cap_revenue, state.flow)


def _metered(state: Equilibrium) -> float:
    return inner(state.toll, state.supernetwork.toll_points.payers @ state.flow)


def capped_payments(
    state: Equilibrium, group: Ints, passages: sparse.csr_array, paid: Floats
) -> sparse.csr_array:
    """What groups of capped trips have `paid`, shared among the tolls that they would have.

    `passages` has a row for each of their routes or bushes, with its flow at each toll point.
    """
    weight = (
        selection(group, len(paid)).T @ passages @ sparse.diags_array(np.maximum(state.toll, 0))
    )
    total = weight.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(paid / np.where(total > 0, total, 1)) @ weight)


def transfers(state: Equilibrium) -> float:
    """All that travellers pay: the revenue, their existing tolls and their fares."""
    s = state.supernetwork
    return _metered(state) + inner(s.transfers, s.money_weights @ state.flow)


def leg_costs(state: Equilibrium) -> Floats:
    """What a trip costs on each leg, with its tolls. Under logit choice it is the logsum."""
    s = state.supernetwork
    if not s.by_period:
        return state.cheapest_trips().least
    given, anchor = GivenTrips.of(s), state.costs.anchor
    offsets, least, of_modes = anchor.offsets, anchor.least_theta, len(np.r_[s.index.modes])
    anchor = Anchor(
        offsets=None if offsets is None else offsets[:of_modes],
        least_theta=None if least is None else least[s.leg_pair[given.leg]],
    )
    within = replace(state.costs, supernetwork=given.supernetwork, anchor=anchor)
    cost = within.cost(state.flow[: len(given.supernetwork.index)]) + state.toll_cost
    # The modes tie, and the logarithm of the larger share is the more exact.
    modes = np.r_[s.index.modes].reshape(-1, 2)
    cost[modes[np.arange(len(modes)), state.flow[modes].argmin(axis=1)]] += abs(cost).sum()
    return given.supernetwork.finder.search(cost).least[np.argsort(given.leg)]


def mean_costs(state: Equilibrium) -> Floats:
    """What each pair's average trip spends on the way, with its tolls."""
    if state.supernetwork.entropy is None:
        return state.cheapest_trips().least
    routes = state.routes.carrying(state.routes.flow * (np.diff(state.routes.start) > 0))
    cost = routes.costs(state.costs.travel_cost(state.flow) + state.toll_cost)
    spent = routes.carrying(routes.flow * cost)
    return spent.served() / np.maximum(routes.served(), np.finfo(float).tiny)


def surplus(state: Equilibrium, least: Floats | None = None) -> Floats:
    """Each pair's consumer surplus, up to a constant. `least` are the pairs' costs, if known.

    Where demand is elastic, that constant is the surplus at the curve's reference point.
    """
    s, curves = state.supernetwork, state.costs.curves
    change = curves.surplus_change(state.flow[s.index.trips]) if curves else np.zeros(len(s.pairs))
    if curves is None or not curves.elasticity.all():
        least = state.cheapest_trips().least if least is None else least
        saved = s.pairs.loads * ((curves.reference_cost if curves else 0) - least)
        change = np.where(curves.elasticity > 0, change, saved) if curves else saved
    return change * s.money_per_cost


def welfare(state: Equilibrium) -> float:
    """The surplus and what travellers pay, up to the same constant."""
    return float(surplus(state).sum()) + transfers(state)


def social_cost(state: Equilibrium) -> float:
    """The total cost less the worth of the choices made, in cost units, for any flow at all.

    At an equilibrium in which a unit of cost is worth the same money to all, it falls as welfare
    rises.
    """
    s, choices = state.supernetwork, state.costs.choices
    if choices is None:
        return total_cost(state)
    # The costs of choices hold the fares, and the public costs by pair once more.
    counted = inner(s.ride_cost + s.fare_cost, state.flow)
    return total_cost(state) + float(choices.integral(state.flow[s.index.choices]).sum()) - counted
