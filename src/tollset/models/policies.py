"""Limits on tolls, the set P (5.1). Assign each to an attribute of `model.policy`.

Rules on all tolls are stated site by site, so that turns can join them later.

In a policy, `model.flow` and `model.cost` stand for the flows that the tolls produce.

In a study with periods, `model.period[name]` states a limit for one of them. A limit on `model`
holds in each period, but a sum such as the revenue is that of the day.
"""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue

from tollset.errors import InputError, listing, suggestion
from tollset.labels import is_mapping
from tollset.models.arguments import (
    Links,
    PerLink,
    Value,
    checked,
    constant,
    limits_of,
    link_ids,
    per_site,
    toll_values,
)
from tollset.models.base import (
    Expression,
    Model,
    by_link,
    cap_payments,
    congested_costs,
    in_period,
    name_of,
    period_named,
    points_at,
    sites_in_use,
    toll_at,
    whole,
)
from tollset.models.declarations import (
    CostIncrease,
    FlatTolls,
    GivenTolls,
    MeanLoss,
    PriceList,
    Revenue,
    Sites,
    TollLimits,
    TollSum,
    Untollable,
    WithCeiling,
    changeable,
    limits_at_sites,
    route_revenue,
    stated,
    sum_at_sites,
)
from tollset.network.supernetwork.index import Site
from tollset.network.supernetwork.layers import journey_lengths
from tollset.typed import Amount, Count, Positive, typed

# A ceiling that the user has not given starts at the toll that costs so many congested trips.
MOST_TRIPS = 20


def _most_toll(model: Model) -> float:
    s = model.supernetwork
    trip = congested_costs(model) @ s.pairs.trips / (s.pairs.trips.sum() or 1)
    widest = np.exp(3 * max((c.spread for c in s.travellers.classes), default=0))
    return MOST_TRIPS * float((trip or 1) * s.toll_per_cost.max() * widest)


@typed
def at_most(
    model: Model,
    count: Count | NumericValue,
    links: Mapping[Any, Links] | Links = None,
    most: Positive | None = None,
) -> Model:
    """Tolls at no more than n sites: Σ y_a <= n and -M y_a <= p_a <= M y_a, with y_a binary.

    The block's rows `elsewhere` keep all other tolls at 0. Deactivate them to count several
    groups of sites apart.

    Args:
        model: the study's model.
        count: n. It becomes the block's mutable parameter `count`.
        links: the sites to choose among; by default all. Or else groups of them by name, such as
            cordons. Each is one site with one `price`, and a link in several pays their sum.
        most: M, in the unit of tolls. By default a solve chooses one that limits nothing.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.policy.sites = tollset.policies.at_most(study.model, 1, [6, 9])
    >>> study.solve("min_total_cost").summary["booths"]
    1
    """
    block = Sites(most or _most_toll(model), most is None)
    block.count = changeable(count)
    block.site = pyo.Var(pyo.Any, dense=False, within=pyo.Binary, initialize=0)
    block.few, block.charges, block.pays = (pyo.Constraint(*[pyo.Any] * n) for n in (0, 1, 1))
    if isinstance(links, Mapping):
        groups = {name: link_ids(model, group, sites=True) for name, group in links.items()}
        sites: Any = link_ids(
            model, {a: None for group in groups.values() for a in group}, sites=True
        )
        stated(block, model, partial(_open_groups, groups), sites)
    else:
        sites = None if links is None else link_ids(model, links, sites=True)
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


def _open_groups(
    groups: dict[Any, list[Site]], block: Sites, model: Model, sites: list[Site]
) -> None:
    """A group has a price in each period, and for each class with tolls of its own."""
    block.price = pyo.Var(pyo.Any, dense=False, within=pyo.NonNegativeReals, initialize=0)
    block.at_prices = pyo.Constraint(pyo.Any)
    for p in points_at(model, sites):
        labels = tuple(filter(None, (p.period, p.group)))
        keys = {name: (*labels, name) for name, group in groups.items() if p.link in group}
        block.at_prices[p.key] = p.toll == sum(block.price[key] for key in keys.values())
        for name, key in keys.items():
            if key not in block.charges:
                block.charges[key] = block.price[key] <= block.most * block.site[name]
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


@typed
def bounds(
    model: Model, lower: PerLink | None = None, upper: PerLink | None = None, links: Links = None
) -> pyo.Constraint:
    """l_a <= p_a <= u_a.

    Args:
        model: the study's model.
        lower: l_a, in the unit of tolls. A value below 0 permits a subsidy.
        upper: u_a. Each is one value for all links, or a mapping by link.
        links: ids or (from, to) pairs; by default all, or the keys of a mapping.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.shortcut = tollset.goals.capacity(m, {4: 1})
    >>> m.policy.ceiling = tollset.policies.bounds(m, upper=5)
    >>> study.solve().status
    'tolls_insufficient'
    """
    if lower is None and upper is None:
        raise InputError("bounds on tolls need a lower or an upper value")
    if links is None and not is_mapping(lower) and not is_mapping(upper):
        return limits_at_sites(TollLimits, model, *limits_of(lower, upper))
    low, high = ({} if side is None else _by_site(model, side, links) for side in (lower, upper))
    points = points_at(model, _in_order(model, low.keys() | high.keys()))
    ranges = ((p, *limits_of(low.get(p.link), high.get(p.link))) for p in points)
    limited = {p.key: (least, p.toll, most) for p, least, most in ranges}
    return pyo.Constraint(list(limited), rule=limited)


def _by_site(model: Model, values: PerLink, links: Links) -> dict[Site, Expression]:
    everywhere = links is None and not is_mapping(values)
    return per_site(model, values, sites_in_use(model) if everywhere else links)


def _in_order(model: Model, sites: Iterable[Hashable]) -> list[Hashable]:
    return sorted(sites, key=model.supernetwork.index.site_position.__getitem__)


@typed
def tollable(model: Model, links: Links) -> pyo.Constraint:
    """p_a = 0 on every other link.

    Args:
        model: the study's model.
        links: the links, turns and areas that may carry a toll.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.policy.only = tollset.policies.tollable(m, [(5, 7)])
    >>> round(study.solve("min_total_cost").summary["max_toll"], 2)
    8.0
    """
    allowed = link_ids(model, links, sites=True)
    # A turn is in use once its toll has been mentioned.
    points_at(model, allowed)
    return limits_at_sites(Untollable, model, 0, 0, allowed)


@typed
def equal(model: Model, links: Links) -> pyo.Constraint:
    """p_a = p_b for all links of a group; for each class, where tolls are by class.

    Args:
        model: the study's model.
        links: the group, such as a cordon.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.policy.one_price = tollset.policies.equal(m, [6, 9])
    >>> print(m.policy.one_price[9].expr)
    toll[9]  ==  toll[6]
    """
    first, *others = link_ids(model, links, sites=True)
    points = points_at(model, _in_order(model, others))
    same = {p.key: p.toll == toll_at(in_period(model, p.period), first, p.group) for p in points}
    return pyo.Constraint(list(same), rule=same)


@typed
def flat(model: Model, periods: Iterable[str] | None = None) -> pyo.Constraint:
    """The same tolls in several periods.

    Args:
        model: the model of a study with periods.
        periods: their names; by default all.

    >>> day = [tollset.Period("am"), tollset.Period("pm")]
    >>> m = tollset.Study(tollset.example("braess"), periods=day).model
    >>> m.policy.all_day = tollset.policies.flat(m)
    >>> print(m.policy.all_day["pm", 4].expr)
    period[pm].toll[4]  ==  period[am].toll[4]
    """
    if not model.supernetwork.parts:
        raise InputError("flat tolls need the whole model of a study with periods")
    names = list(dict.fromkeys(model.periods if periods is None else periods))
    for name in names:
        period_named(model, name)
    if not names:
        raise InputError("the list of periods is empty")
    return stated(FlatTolls(pyo.Any), model, partial(_as_in, names[0], names[1:]))


def _as_in(first: str, others: list[str], rule: FlatTolls, model: Model, sites: list[Site]) -> None:
    for p in points_at(model, sites):
        if p.period in others:
            rule[p.key] = p.toll == toll_at(model.period[first], p.link, p.group)


@typed
def given(model: Model, tolls: Any) -> pyo.Constraint:
    """p_a = the given toll, and 0 elsewhere. A solve then evaluates these tolls, and seeks none.

    Args:
        model: the study's model.
        tolls: as for `Study.evaluate`. A toll may be a mutable parameter.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> study.model.policy.shortcut = tollset.policies.given(study.model, {4: 20})
    >>> round(study.solve().summary["total_cost"])
    498
    """
    if not (values := toll_values(model, tolls)):
        raise InputError("no toll is given")
    if any(group and group not in model.supernetwork.index.toll_groups for _, group, _ in values):
        raise InputError("tolls for one class need a study with tolls_by_class")
    points = points_at(model, list(dict.fromkeys(site for *_, site in values)))
    key = {(p.period, p.group, p.link): p for p in points}
    rows = {key[own].key: key[own].toll == value for own, value in values.items()}
    return GivenTolls(list(rows), rule=rows)


@typed
def revenue(model: Model, lower: Value | None = None, upper: Value | None = None) -> pyo.Constraint:
    """l <= p·f <= u. With both at 0, tolls pay exactly for the subsidies.

    Args:
        model: the study's model.
        lower: l, in the unit of tolls times that of flow.
        upper: u, likewise.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> study.model.policy.neutral = tollset.policies.revenue(study.model, 1000, 1000)
    >>> round(study.solve("min_max_toll").summary["revenue"])
    1000
    """
    if lower is None and upper is None:
        raise InputError("a limit on revenue needs a lower or an upper value")
    low, high = limits_of(lower, upper)
    day, terms = whole(model), partial(route_revenue, name_of(model))
    on_routes = 0 if day.supernetwork.routes is None else terms(None, day, day.routes)
    rule = sum_at_sites(
        Revenue, model, lambda raised: (low, raised + on_routes + cap_payments(model), high)
    )
    rule.route_terms = terms
    return rule


@typed
def balanced(model: Model) -> pyo.Constraint:
    """Σ (p_a^private + p_a^public) = 0, as Example 6.3 writes it. `revenue` weights it by flow.

    Args:
        model: the study's model.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.policy.balanced = tollset.policies.balanced(m)
    >>> print(m.policy.balanced.expr)
    toll[1] + toll[2] + toll[3] + toll[4] + toll[5]  ==  0
    """
    return sum_at_sites(TollSum, model, lambda total: total == 0)


@typed
def cost_increase(model: Model, ratio: Value = 0, amount: Value = 0) -> Model:
    """π_w <= (1 + r) π⁰_w + c: no OD pair's cost, tolls included, rises by more.

    π⁰ is the cost under today's tolls, if any. There is a row for each OD pair, so the rows are
    generated as they are needed, like those of (5.1a).

    Args:
        model: the study's model.
        ratio: r, such as 0.1 for a tenth.
        amount: c, in the unit of cost.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.optimum = tollset.goals.system_optimum(m)
    >>> m.policy.fair = tollset.policies.cost_increase(m, 0)
    >>> study.solve().status
    'solved'
    """
    return CostIncrease(constant(ratio), constant(amount), _capped_period(model))


@typed
def mean_loss(
    model: Model, amount: Value, of: str | None = None, zones: Iterable[Hashable] | None = None
) -> Model:
    """A group's travellers lose at most so much consumer surplus for each trip of the base.

    Some of its OD pairs may lose more, if others lose less.

    Args:
        model: the study's model.
        amount: in the unit of tolls. Below 0, it is what they must gain.
        of: their class; by default all.
        zones: the origins of their trips; by default all.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.policy.only = tollset.policies.tollable(m, [6])
    >>> m.policy.fair = tollset.policies.mean_loss(m, 0.5, zones=[1])
    >>> pairs = study.solve("max_operator_revenue").who_pays().by({1: "one", 2: "two"})
    >>> round(float(pairs.gain["one"] / pairs.trips_before["one"]), 3)
    -0.5
    """
    s = whole(model).supernetwork
    if of is not None and of not in (classes := s.travellers.labels.classes):
        hint = suggestion(of, classes) if classes else "the study has none"
        raise InputError(f"there is no class '{of}': {hint}")
    place, origins = {zone: z for z, zone in enumerate(s.network.zones.ids)}, None
    if zones is not None:
        zones = list(zones)
        if strays := [zone for zone in zones if zone not in place]:
            raise InputError(f"there is no zone {listing(strays)}")
        origins = [place[zone] for zone in zones]
    rule = MeanLoss(constant(amount), of, origins, _capped_period(model))
    if not s.pairs_of(of, origins, rule.period).any():
        raise InputError("these travellers make no trips")
    return rule


def _capped_period(model: Model) -> str | None:
    if name_of(model) and whole(model).supernetwork.by_period:
        raise InputError(
            "travellers choose their time, so only their cost for the day can be capped"
        )
    return name_of(model)
