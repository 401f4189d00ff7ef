"""Goals on link flows, g_k(f) <= 0 (3.1). Assign each to an attribute of `model.goals`.

Links are ids or (from, to) pairs. A limit may be a mutable Pyomo parameter. `of` names a
class or a mode, whose vehicles or passengers then count in place of the whole flow.

In a study with periods, `model.period[name]` states a goal for one of them, and `model` for the
day's total.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError, suggestion
from tollset.models.arguments import (
    Links,
    PerLink,
    Value,
    checked,
    link_ids,
    per_link,
    per_site,
    weights_by_link,
)
from tollset.models.base import Expression, Model, flow_at, link_value, name_of, periods_of, whole
from tollset.models.declarations import Optimum as Optimum, PairFlows, SystemOptimum, Target
from tollset.models.potentials import system_cost
from tollset.network.emissions import rates_by_layer, speed
from tollset.network.roads import LinkId
from tollset.network.supernetwork.index import Site
from tollset.typed import Amount, typed


@typed
def capacity(
    model: Model, limit: PerLink, links: Links = None, of: str | None = None
) -> pyo.Constraint:
    """f_a <= u_a on each link (3.2).

    Args:
        model: the study's model.
        limit: u_a, in the unit of flow. One value for all links, or a mapping by link.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.
        of: a class or mode, whose vehicles or passengers then count in place of the whole flow.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.shortcut = tollset.goals.capacity(m, {(3, 4): 1})
    >>> study.solve().links.toll.round(4).tolist()
    [0.0, 0.0, 0.0, 6.5, 0.0]
    """
    u = per_site(model, limit, links)
    return pyo.Constraint(list(u), rule={a: _flow(model, a, of) <= u[a] for a in u})


@typed
def volume_capacity(model: Model, ratio: Value, links: Links = None) -> pyo.Constraint:
    """f_a + preload_a <= ratio c_a, on these links or on all with a nominal capacity c_a.

    Args:
        model: the study's model.
        ratio: the highest volume-to-capacity ratio, such as 0.9.
        links: ids or (from, to) pairs.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.goals.service = tollset.goals.volume_capacity(m, 2, [6])
    >>> print(m.goals.service[6].expr)
    flow[6]  <=  22.0
    """
    limited = link_ids(model, links)
    if links is None:
        limited = [a for a in limited if model.network.capacity[model.network.position(a)]]
    limit = dict.fromkeys(limited, 0)
    for m in periods_of(model):
        nominal, preload = (link_value(m, name, limited) for name in ("capacity", "preload"))
        limit = {a: limit[a] + checked(ratio) * nominal[a] - preload[a] for a in limited}
    return capacity(model, limit)


@typed
def floor(
    model: Model, limit: PerLink, links: Links = None, of: str | None = None
) -> pyo.Constraint:
    """f_a >= l_a on each link. A floor is met by a subsidy (6.4).

    Args:
        model: the study's model.
        limit: l_a, in the unit of flow. One value for all links, or a mapping by link.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.
        of: a class or mode, whose vehicles or passengers then count in place of the whole flow.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.busy = tollset.goals.floor(m, {4: 3})
    >>> round(study.solve("multipliers").summary["min_toll"], 4)
    -6.5
    """
    least = per_site(model, limit, links)
    return pyo.Constraint(list(least), rule={a: _flow(model, a, of) >= least[a] for a in least})


@typed
def total(model: Model, links: Any, limit: Value, of: str | None = None) -> pyo.Constraint:
    """Σ w_a f_a <= u, such as on the links into a town centre.

    Args:
        model: the study's model.
        links: a list of links, each with w_a = 1, or a mapping from link to w_a.
        limit: u, in the unit of flow times that of the weights.
        of: a class or mode, whose vehicles or passengers then count in place of the whole flow.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.goals.cordon = tollset.goals.total(m, study.network.links_into([7]), 50)
    >>> study.solve().goals.value.round(3).tolist()
    [50.0]
    """
    w = weights_by_link(model, links)
    return pyo.Constraint(expr=sum(w[a] * _flow(model, a, of) for a in w) <= checked(limit))


@typed
def target(model: Model, flow: PerLink, links: Links = None) -> pyo.Constraint:
    """f_a = f*_a (6.1), on all links or on a subnetwork.

    Tolls on these links are at least 0, unless the policy gives them a lower bound of its own.

    Args:
        model: the study's model.
        flow: f*_a, in the unit of flow. If no demand can make these flows, the nearest are taken.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.counts = tollset.goals.target(m, {4: 1})
    >>> round(float(study.solve().links.flow[4]), 4)
    1.0
    """
    wanted = per_site(model, flow, links)
    return Target(list(wanted), rule=lambda _, a: flow_at(model, a) == wanted[a])


@typed
def system_optimum(model: Model, links: Links = None) -> Model:
    """A target (6.3): the flows of least Σ t_a(f) f_a among those that meet the other goals.

    Any other objective over flows works alike, in `goals` or in an `Optimum` block.

    Args:
        model: the study's model.
        links: the links whose flows are to be the optimal ones; by default all.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> round(study.solve().summary["total_cost"], 2)
    2253.92
    """
    block = SystemOptimum(link_ids(model, links), filter(None, [name_of(model)]))
    block.objective = system_cost(whole(model))
    return block


@typed
def emissions(
    model: Model,
    limit: Value,
    per_length: Amount = 0,
    per_time: Amount = 0,
    links: Links = None,
    rates: Any = None,
) -> pyo.Constraint:
    """Σ f_a (per_length L_a + per_time τ_a(f)) <= u, with L the length and τ the travel time.

    The first rate stands for driving freely, the second for queueing. With these the goal is
    convex.

    Args:
        model: the study's model.
        limit: u, in any unit of emissions, such as grams.
        per_length: what a car emits for each unit of length. A larger vehicle counts as its car
            equivalents, as it does in `flow`.
        per_time: what it emits for each unit of time.
        links: where emissions count; by default everywhere.
        rates: in place of those two, what a vehicle emits for each unit of length, as `appraise`
            takes it: by class, and by speed.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.air = tollset.goals.emissions(m, 520, per_time=1)
    >>> round(study.solve().summary["total_cost"])
    520
    """
    if rates is not None and (per_length or per_time):
        raise InputError("give either rates, or per_length and per_time")
    if rates is None and per_length == per_time == 0:
        raise InputError("emissions need a positive rate per_length or per_time, or else rates")
    counted, emitted = link_ids(model, links), []
    for m in periods_of(model):
        length, time = link_value(m, "length", counted), _times(m, counted)
        if rates is None:
            emitted += [m.flow[a] * (per_length * length[a] + per_time * time[a]) for a in counted]
            continue
        s, roads = m.supernetwork, [a for a in counted if pyo.value(length[a])]
        by_name = {
            s.index.layers[k].name or None: own for k, own in rates_by_layer(s, rates).items()
        }
        for (name, rate), a in product(by_name.items(), roads):
            emitted.append(flow_at(m, a, name) * length[a] * rate(speed(s, length[a], time[a])))
    if not emitted:
        raise InputError("rates of emission need links with a length")
    return pyo.Constraint(expr=pyo.quicksum(emitted) <= checked(limit))


@typed
def travel_time(model: Model, links: Links, limit: Value, of: str | None = None) -> pyo.Constraint:
    """Σ τ_a(f) <= u: the time to travel a corridor from end to end, in each period.

    Args:
        model: the study's model.
        links: the corridor's links.
        limit: u, in the network's unit of time.
        of: "public" for the time by public transport; by default by car.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.quick = tollset.goals.travel_time(m, [1, 3], 90)
    >>> study.solve().goals.value.round(3).tolist()
    [90.0]
    """
    public = of is not None and set(_layers(model, of)) <= set(model.supernetwork.index.passengers)
    corridor, rows = link_ids(model, links), {}
    for m in periods_of(model):
        times = [m.public_cost[a] for a in corridor] if public else _times(m, corridor).values()
        rows[name_of(m)] = pyo.quicksum(times) <= checked(limit)
    if model.supernetwork.parts:
        return pyo.Constraint(list(rows), rule=rows)
    return pyo.Constraint(expr=rows[name_of(model)])


@typed
def public_ratio(model: Model, ratio: PerLink, links: Links = None) -> pyo.Constraint:
    """γ_a f_a^private - f_a^public <= 0 (Example 6.3), in a study with modes.

    Args:
        model: the study's model.
        ratio: γ_a, the least number of passengers for each car. One value, or a mapping by link.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.

    >>> study = tollset.Study(tollset.example("ninenode"), modes=tollset.Modes(0.1, constant=10))
    >>> study.model.goals.buses = tollset.goals.public_ratio(study.model, 0.5, [6])
    >>> study.solve().status
    'solved'
    """
    gamma = per_link(model, ratio, links)
    surplus = {a: gamma[a] * _flow(model, a, "private") - _flow(model, a, "public") for a in gamma}
    return pyo.Constraint(list(gamma), rule=lambda _, a: surplus[a] <= 0)


@typed
def pair_capacity(
    model: Model, pair: tuple[Any, Any], limit: PerLink, links: Links = None
) -> pyo.Constraint:
    """One OD pair's flow on each link is at most u_a (6.5.2). Needs listed routes.

    Args:
        model: the study's model.
        pair: (origin, destination).
        limit: u_a, in the unit of flow. One value for all links, or a mapping by link.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.

    >>> study = tollset.Study(tollset.example("ninenode"), route_choice=tollset.RouteChoice(0.5))
    >>> study.model.goals.pair = tollset.goals.pair_capacity(study.model, (2, 4), {6: 5})
    >>> study.solve().goals.value.round(3).tolist()
    [5.0]
    """
    day, u = whole(model), per_link(model, limit, links)
    if (s := day.supernetwork).routes is None:
        raise InputError("goals on OD pairs need listed routes: give the study a route_choice")
    if tuple(pair) not in {names[-2:] for names in s.pair_names()}:
        raise InputError(f"there is no demand from {pair[0]} to {pair[-1]}")
    crossing = partial(_pair_flow, tuple(pair), model.supernetwork.index.periods)
    rows = {a: crossing(a, day, day.routes) + 0 * model.flow[a] <= u[a] for a in u}
    rule = PairFlows(list(u), rule=rows)
    rule.route_terms = crossing
    return rule


def _pair_flow(
    pair: tuple[Any, ...],
    periods: Sequence[str | None],
    link: LinkId,
    model: Model,
    numbers: Iterable[int],
) -> Expression:
    """The car equivalents that those of these routes which serve the pair put on a link."""
    s = model.supernetwork
    of_pair = np.array([names[-2:] == pair for names in s.pair_names()])[s.routes.pair]
    own = of_pair & np.isin(s.index.route_number, list(numbers))
    routes = s.routes.select(own)
    loads = np.array([s.index.load(link, None, period) for period in periods])
    cars = routes.costs(s.index.vector(loads, 1)) * s.pairs.unit[routes.pair]
    used = zip(s.index.route_number[own].tolist(), cars.tolist(), strict=True)
    return sum(size * model.route_flow[r] for r, size in used if size)


def _layers(model: Model, name: str) -> list[int]:
    s = model.supernetwork
    if not (layers := s.index.layers_named(name)):
        names = [c.name for c in (*s.travellers.classes, *s.index.classes)]
        hint = suggestion(name, dict.fromkeys(names)) if names else "the study has none"
        raise InputError(f"there is no class '{name}': {hint}")
    return list(layers)


def _flow(model: Model, site: Site, of: str | None) -> Expression:
    if of is None:
        return flow_at(model, site)
    names = dict.fromkeys(model.supernetwork.index.classes[k].name for k in _layers(model, of))
    flows = [flow_at(model, site, name) for name in names]
    return sum(flows[1:], flows[0])


def _times(model: Model, links: list[LinkId]) -> dict[LinkId, Expression]:
    """The costs without their parts for distance and for existing tolls."""
    return {a: model.cost[a] - fixed for a, fixed in link_value(model, "fixed_cost", links).items()}
