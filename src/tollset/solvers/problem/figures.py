"""The one definition of each figure, for objectives, summaries, tables and reports.

Costs and times are in the network's units. Revenue, surplus and welfare are in money, by each
class's own value of time. A class's existing tolls are transfers: its travellers bear them and an
operator gains them, so they are no part of the total cost, and cancel in welfare.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Floats, Ints, inner, selection, totals as summed
from tollset.network.supernetwork.given_trips import GivenTrips
from tollset.solvers.problem.solution import Equilibrium


def total_cost(state: Equilibrium) -> float:
    """t(f)·f in car equivalents, with queues and without tolls."""
    return inner(state.costs.resource_cost(state.flow), state.counted)


def total_time(state: Equilibrium) -> float:
    """That of all vehicles and passengers."""
    s = state.supernetwork
    riding = inner(
        s.ride_cost[s.index.choices] / s.pairs.unit[s.index.choice_pair],
        state.counted[s.index.choices],
    )
    return float(_time_by_layer(state).sum()) + riding


def vehicle_time(state: Equilibrium) -> float:
    """Without the passengers of public transport."""
    return float(_time_by_layer(state)[state.supernetwork.index.of_layers("drives")].sum())


def _time_by_layer(state: Equilibrium) -> Floats:
    index = state.supernetwork.index
    spent = index.travellers(state.counted) * index.felt(state.costs.time(state.flow))
    return np.asarray(spent.sum(axis=1))


def total_distance(state: Equilibrium) -> float:
    s = state.supernetwork
    return float((s.index.travellers(state.counted)[:, s.index.links] @ s.roads.length).sum())


def trips(state: Equilibrium) -> dict[str, float]:
    """All trips made and, where there are modes, those by public transport."""
    s = state.supernetwork
    found = {"trips": float(s.leg_trips(state.flow)[state.counted_legs].sum())}
    if s.travellers.modes:
        found["public_trips"] = float(s.public_trips(state.flow)[state.counted_legs].sum())
    return found


def revenue(state: Equilibrium) -> float:
    """Of the tolls that are set, without the existing ones."""
    return _metered(state) + inner(state.supernetwork.cap_revenue, state.counted)


def _metered(state: Equilibrium) -> float:
    return inner(state.toll, state.supernetwork.toll_points.payers @ state.counted)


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
    """All that travellers pay: the revenue, and their existing tolls."""
    s = state.supernetwork
    return _metered(state) + inner(s.transfers, s.money_weights @ state.counted)


def totals(state: Equilibrium) -> dict[str, float]:
    """The figures that add up over periods, by their names in results."""
    found = trips(state) | {
        "total_cost": total_cost(state),
        "total_time": total_time(state),
        "total_distance": total_distance(state),
    }
    if units := state.supernetwork.travellers.units:
        found["vehicle_hours"] = vehicle_time(state) * units.hours
    return found | {"revenue": revenue(state), "transfers": transfers(state)}


def leg_costs(state: Equilibrium) -> Floats:
    """What a trip costs on each leg, with its tolls. Under logit choice it is the logsum."""
    s = state.supernetwork
    if not s.by_period:
        return state.cheapest_trips().least
    given, offsets = GivenTrips.of(s), state.costs.offsets
    if offsets is not None:
        offsets = offsets[: s.index.times.start - s.index.choices.start]
    within = replace(state.costs, supernetwork=given.supernetwork, curves=None, offsets=offsets)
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


def surplus(state: Equilibrium) -> Floats:
    """Each pair's consumer surplus, up to a constant that its demand curve fixes.

    Where demand is elastic, that is the surplus at the curve's reference point.
    """
    s, curves = state.supernetwork, state.costs.curves
    if curves is None:
        return -s.pairs.loads * state.cheapest_trips().least * s.money_per_cost
    change = curves.surplus_change(state.flow[s.index.trips])
    if (fixed := curves.elasticity == 0).any():
        saved = curves.reference_cost - state.cheapest_trips().least
        change[fixed] = (curves.trips * saved)[fixed]
    return change * s.money_per_cost


def surplus_change(state: Equilibrium, before: Equilibrium) -> Floats:
    """Each pair's gain, or that of each leg in the period that is counted.

    Those who change their time gain on two legs. Each leg has its gain by the rule of half, and a
    share of what that leaves of its pair's exact gain.
    """
    s, gain = state.supernetwork, surplus(state) - surplus(before)
    if state.period is not None and s.by_period:
        trips, pair = (s.leg_trips(state.flow) + s.leg_trips(before.flow)) / 2, s.leg_pair
        half = trips * s.value_of_time[s.legs.layer] * (leg_costs(before) - leg_costs(state))
        gain = half + ((gain - summed(pair, half)) / summed(pair, trips))[pair] * trips
    return gain if state.period is None else gain[state.counted_legs]


def welfare(state: Equilibrium) -> float:
    """The surplus and what travellers pay, up to the same constant."""
    return float(surplus(state).sum()) + transfers(state)


def social_cost(state: Equilibrium) -> float:
    """The total cost less the worth of the choices made, in cost units, for any flow at all.

    At an equilibrium in which a unit of cost is worth the same money to all, it falls as welfare
    rises.
    """
    choices, flow = state.costs.choices, state.flow[state.supernetwork.index.choices]
    # Both count the public costs by pair.
    twice = inner(state.supernetwork.ride_cost, state.flow)
    return total_cost(state) + (float(choices.integral(flow).sum()) - twice if choices else 0)
