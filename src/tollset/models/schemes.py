"""Limits that make tolls a scheme that can be built: few sites, listed prices, one rate.

They are part of `tollset.policies`. Each is a plain block, for an attribute of `model.policy`.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, cast

import numpy as np
import pyomo.core as pyo

from tollset.errors import InputError
from tollset.models.arguments import Links, checked, link_ids
from tollset.models.base import Model
from tollset.models.declarations import PriceList, Sites, Untollable, changeable
from tollset.models.site_rules import limits_at_sites, stated
from tollset.models.sites import points_at
from tollset.network.arrays import Floats
from tollset.network.paths.shortest import RouteFinder, ShortestPaths
from tollset.network.supernetwork.index import Site
from tollset.typed import typed

# Unless the user says otherwise, no toll costs its payer more than this many congested trips.
MOST_TRIPS = 20


def congested_costs(model: Model) -> Floats:
    """Each pair's cost while all traffic still keeps to the routes that are cheapest when empty."""
    s = model.supernetwork
    index, finder = s.index, RouteFinder((s.fixed_demand or s).graph)

    def cheapest(flow: Floats) -> ShortestPaths:
        return finder.search(index.vector(index.links, s.roads.cost(flow[index.links])))

    empty = cheapest(np.zeros(len(index))).trace(np.arange(s.graph.pair_count))
    return cheapest(empty.carrying(s.pairs.loads).loads()).least


@typed
def at_most(model: Model, count: Any, links: Links = None, most: float | None = None) -> Model:
    """Tolls at no more than n sites: Σ y_a <= n and -M y_a <= p_a <= M y_a, with y_a binary.

    The block's rows `elsewhere` keep all other tolls at 0. Deactivate them to count several
    groups of sites apart.

    Args:
        model: the study's model.
        count: n. It becomes the block's mutable parameter `count`.
        links: the sites to choose among; by default all.
        most: M, in the unit of tolls. By default it is 20 times the cost of an average trip on a
            congested network, and a note says if a toll reaches it.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.policy.sites = tollset.policies.at_most(study.model, 1, [6, 9])
    >>> study.solve("min_total_cost").summary["booths"]
    1
    """
    if isinstance(checked(count), float) and not (count >= 0 and count % 1 == 0):
        raise InputError("the count of sites must be a whole number from 0")
    s, sites = model.supernetwork, None if links is None else link_ids(model, links, sites=True)
    if most is None:
        trip = congested_costs(model) @ s.pairs.trips / (s.pairs.trips.sum() or 1)
        most = MOST_TRIPS * float((trip or 1) * s.value_of_time.max())
    if not checked(most) > 0:
        raise InputError("most must be above 0")
    block = Sites()
    block.count = changeable(count)
    block.most = pyo.Param(initialize=most, mutable=True)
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
def steps(model: Model, prices: Iterable[float], links: Links = None) -> Model:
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
def per_length(model: Model, links: Links = None) -> Model:
    """One rate for each unit of length: p_a = r L_a, with r >= 0.

    The block's variable `rate` is r; there is one for each period, and for each class with tolls
    of its own.

    Args:
        model: the study's model.
        links: the links that are charged; by default all. Other tolls stay free.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.policy.only = tollset.policies.tollable(m, [6])
    >>> m.policy.distance = tollset.policies.per_length(m, [6])
    >>> round(study.solve("min_total_cost").summary["variables"]["policy.distance.rate"], 2)
    4.0
    """
    network, groups = model.network, list(model.supernetwork.index.toll_groups)
    length = {a: float(network.length[network.position(a)]) for a in link_ids(model, links)}
    if not any(length.values()):
        raise InputError("these links have no lengths")
    block = pyo.Block(concrete=True)
    labels = [
        own for own in (list(model.periods) if model.supernetwork.parts else [], groups) if own
    ]
    block.rate = pyo.Var(*labels, within=pyo.NonNegativeReals, initialize=0)
    rows = {
        p.key: p.toll == length[p.link] * block.rate[cast(Any, p.key)[:-1] if labels else None]
        for p in points_at(model, list(length))
    }
    block.by_length = pyo.Constraint(list(rows), rule=rows)
    return block
