"""Limits that make tolls a scheme that can be built: few sites, listed prices, one rate.

They are part of `tollset.policies`. Each is a plain block, for an attribute of `model.policy`.
Rules on all tolls are stated site by site, so that turns can join them later.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue

from tollset.errors import InputError, listing
from tollset.models.arguments import Links, Value, checked, link_ids
from tollset.models.base import Model, by_link
from tollset.models.declarations import (
    OnAllSites,
    PriceList,
    Revenue,
    Sites,
    TollLimits,
    TollSum,
    Untollable,
    WithCeiling,
    changeable,
)
from tollset.models.sites import Expression, TollPoint, name_of, points_at, sites_in_use
from tollset.network.arrays import Floats
from tollset.network.paths.shortest import RouteFinder, ShortestPaths
from tollset.network.supernetwork.index import Site
from tollset.network.supernetwork.layers import journey_lengths
from tollset.typed import Amount, Count, Positive, typed

Rule = TypeVar("Rule", bound=OnAllSites)
# A ceiling that the user has not given starts at the toll that costs so many congested trips.
MOST_TRIPS = 20


def stated(rule: Rule, model: Model, state: Any, sites: Iterable[Site] | None = None) -> Rule:
    """The rule with its rows for these sites; by default for all, now and later."""
    cast(Any, rule).construct()
    rule.state, rule.period = state, name_of(model)
    rule.cover(model, sites_in_use(model) if sites is None else sites)
    if sites is not None:
        rule.state = None
    return rule


def limits_at_sites(
    kind: type[TollLimits],
    model: Model,
    lower: Expression | None,
    upper: Expression | None,
    spared: Iterable[Site] = (),
) -> TollLimits:
    """lower <= p <= upper at all sites but the `spared`."""
    rule = kind(pyo.Any)
    rule.covered = frozenset(spared)
    return stated(rule, model, partial(_limit, lower, upper))


def _limit(
    lower: Expression | None,
    upper: Expression | None,
    rule: TollLimits,
    model: Model,
    sites: list[Site],
) -> None:
    for p in points_at(model, sites):
        rule[p.key] = p.toll == 0 if isinstance(rule, Untollable) else (lower, p.toll, upper)


def sum_at_sites(
    kind: type[TollSum], model: Model, limited: Callable[[Expression], Any]
) -> TollSum:
    """`limited` makes the row from the sum of the tolls; for a revenue, each times its payers."""
    sites = sites_in_use(model)
    rule = kind(expr=limited(_sum(kind, model, sites)))
    rule.covered, rule.state, rule.period = frozenset(sites), _add_to_sum, name_of(model)
    return rule


def _sum(kind: type[TollSum], model: Model, sites: list[Site]) -> Expression:
    points = points_at(model, sites)
    return pyo.quicksum(p.toll * p.payers(model) if kind is Revenue else p.toll for p in points)


def _add_to_sum(rule: TollSum, model: Model, sites: list[Site]) -> None:
    lower, body, upper = rule.to_bounded_expression()
    rule.set_value((lower, body + _sum(type(rule), model, sites), upper))


def route_revenue(period: str | None, _: None, model: Model, numbers: Iterable[int]) -> Expression:
    if period is not None:
        s = model.supernetwork
        own = s.index.route_number[s.period_of(s.routes) == s.index.periods.index(period)]
        numbers = sorted(set(numbers) & set(own.tolist()))
    return pyo.quicksum(
        model.route_toll[r] * TollPoint(r, model.route_toll[r], None, r).payers(model)
        for r in numbers
    )


def congested_costs(model: Model) -> Floats:
    """Each pair's cost while all traffic still keeps to the routes that are cheapest when empty."""
    s = model.supernetwork
    index, finder = s.index, RouteFinder((s.fixed_demand or s).graph)

    def cheapest(flow: Floats) -> ShortestPaths:
        cost = index.vector(index.links, s.roads.cost(flow[index.links]))
        # Passengers hardly load a link, but do not ride for nothing.
        cost[index.by_layer[index.passengers]] = cost[index.totals]
        return finder.search(cost + s.ride_cost)

    empty = cheapest(np.zeros(len(index))).trace(np.arange(s.graph.pair_count))
    return cheapest(empty.carrying(s.pairs.loads).loads()).least


def _most_toll(model: Model) -> float:
    s = model.supernetwork
    trip = congested_costs(model) @ s.pairs.trips / (s.pairs.trips.sum() or 1)
    widest = np.exp(3 * max((c.spread for c in s.travellers.classes), default=0))
    return MOST_TRIPS * float((trip or 1) * s.toll_per_cost.max() * widest)


@typed
def at_most(
    model: Model, count: Count | NumericValue, links: Links = None, most: Positive | None = None
) -> Model:
    """Tolls at no more than n sites: Σ y_a <= n and -M y_a <= p_a <= M y_a, with y_a binary.

    The block's rows `elsewhere` keep all other tolls at 0. Deactivate them to count several
    groups of sites apart.

    Args:
        model: the study's model.
        count: n. It becomes the block's mutable parameter `count`.
        links: the sites to choose among; by default all.
        most: M, in the unit of tolls. By default a solve chooses one that limits nothing.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.policy.sites = tollset.policies.at_most(study.model, 1, [6, 9])
    >>> study.solve("min_total_cost").summary["booths"]
    1
    """
    sites = None if links is None else link_ids(model, links, sites=True)
    block = Sites(most or _most_toll(model), most is None)
    block.count = changeable(count)
    block.site = pyo.Var(pyo.Any, dense=False, within=pyo.Binary, initialize=0)
    block.few, block.charges, block.pays = (pyo.Constraint(*[pyo.Any] * n) for n in (0, 1, 1))
    stated(block, model, _open_sites, sites)
    block.elsewhere = (
        pyo.Constraint([]) if sites is None else limits_at_sites(Untollable, model, 0, 0, sites)
    )
    return block


def _open_sites(block: Sites, model: Model, sites: list[Site]) -> None:
    for p in points_at(model, sites):
        block.charges[p.key] = p.toll <= block.most * block.site[p.link]
        block.pays[p.key] = p.toll >= -block.most * block.site[p.link]
    block.few.set_value(pyo.quicksum(block.site.values()) <= block.count)


@typed
def steps(model: Model, prices: Iterable[Value], links: Links = None) -> Model:
    """Tolls from a list of prices: p_a = Σ_k c_k z_ak and Σ_k z_ak = 1, with z_ak binary.

    Such tolls seldom reproduce the goal flow f*. A solve then goes on to the best listed prices
    whose own equilibrium meets the goals.

    Args:
        model: the study's model.
        prices: the c_k, in the unit of tolls. List 0 too, if a link may go without a toll.
        links: the sites whose tolls are listed; by default all. Other tolls stay free.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.shortcut = tollset.goals.capacity(m, {4: 1})
    >>> m.policy.tariff = tollset.policies.steps(m, [0, 4, 8], [4])
    >>> study.solve().links.toll.tolist()
    [0.0, 0.0, 0.0, 8.0, 0.0]
    """
    listed = sorted({float(pyo.value(checked(price))) for price in prices})
    if not listed:
        raise InputError("the list of prices is empty")
    block = PriceList()
    block.chosen = pyo.Var(pyo.Any, dense=False, within=pyo.Binary, initialize=0)
    block.one_price, block.toll_is_listed, block.lowest = (
        pyo.Constraint(pyo.Any) for _ in range(3)
    )
    sites = None if links is None else link_ids(model, links, sites=True)
    return stated(block, model, partial(_list_prices, listed), sites)


def _list_prices(listed: list[float], block: PriceList, model: Model, sites: list[Site]) -> None:
    for p in points_at(model, sites):
        z = {price: block.chosen[p.name, price] for price in listed}
        block.one_price[p.name] = sum(z.values()) == 1
        block.toll_is_listed[p.name] = p.toll == sum(price * z[price] for price in listed)
        # As a bound, this is also what permits a listed subsidy.
        block.lowest[p.name] = p.toll >= listed[0]


@typed
def per_length(
    model: Model, links: Links = None, least: Amount = 0, most: Amount | None = None
) -> Model:
    """One rate for each unit of length: p_a = r L_a, with r >= 0, but within l <= p_a <= u.

    The block's variable `rate` is r. There is one for each period, and for each class with tolls
    of its own. With l or u, binary variables choose the range of r in which the same sites are at
    their limits.

    Args:
        model: the study's model.
        links: the links or journeys that are charged; by default all links. Other tolls stay free.
        least: l, the least charge.
        most: u, the greatest.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.policy.only = tollset.policies.tollable(m, [6])
    >>> m.policy.distance = tollset.policies.per_length(m, [6])
    >>> round(study.solve("min_total_cost").summary["variables"]["policy.distance.rate"], 2)
    4.0
    """
    s, length = model.supernetwork, _lengths(model, link_ids(model, links, sites=True))
    if not any(length.values()):
        raise InputError("these links have no lengths")
    if most is not None and least > most:
        raise InputError("least cannot be above most")
    block = pyo.Block(concrete=True)
    if least or most is not None:
        block = WithCeiling(
            max(_most_toll(model), 2 * least) if most is None else most, most is None
        )
    labels = [list(own) for own in (s.index.periods * bool(s.parts), s.index.toll_groups) if own]
    block.rate = pyo.Var(*labels, within=pyo.NonNegativeReals, initialize=0)
    if least or most is not None:
        price = _within_limits(block, sorted(set(length.values())), least, most)
    else:
        price = {key: {L: L * rate for L in length.values()} for key, rate in block.rate.items()}
    rows = {}
    for p in points_at(model, list(length)):
        key = cast(Any, p.key)[:-1] if labels else (None,)
        rows[p.key] = p.toll == price[key if len(key) > 1 else key[0]][length[p.link]]
    block.by_length = pyo.Constraint(list(rows), rule=rows)
    return block


def _lengths(model: Model, sites: list[Site]) -> dict[Site, float]:
    s = model.supernetwork
    known: dict[Site, float] = by_link(model, s.network.length.tolist())
    known |= zip(s.index.journeys, journey_lengths(s).tolist(), strict=True)
    if strays := [site for site in sites if site not in known]:
        raise InputError(f"{listing(strays)} has no length: only links and journeys do")
    return {site: known[site] for site in sites}


def _within_limits(
    block: Model, lengths: list[float], least: float, most: float | None
) -> dict[Any, dict[float, Expression]]:
    """For each rate, the price of each length. All are linear within one range of the rate."""
    limits, shortest = (least,) if most is None else (least, most), min(filter(None, lengths))
    ends = sorted({0.0, *(limit / L for L in lengths if L for limit in limits)})
    if most is None:
        ends.append(block.most / shortest)
    ranges, found = list(enumerate(pairwise(ends))) or [(0, (0.0, 0.0))], {}
    block.range = pyo.Var(pyo.Any, dense=False, within=pyo.Binary, initialize=0)
    block.part = pyo.Var(pyo.Any, dense=False, within=pyo.NonNegativeReals, initialize=0)
    block.in_range = pyo.ConstraintList()
    for number, (key, rate) in enumerate(block.rate.items()):
        z, r = ([own[number, k] for k, _ in ranges] for own in (block.range, block.part))
        block.in_range.add(sum(z) == 1)
        block.in_range.add(sum(r) == rate)
        found[key] = dict.fromkeys(lengths, 0)
        for k, (low, high) in ranges:
            block.in_range.add(r[k] >= low * z[k])
            block.in_range.add(r[k] <= high * z[k])
            for L in lengths:
                price = np.clip(plain := L * (low + pyo.value(high)) / 2, least, most).item()
                found[key][L] += L * r[k] if price == plain else price * z[k]
    return found
