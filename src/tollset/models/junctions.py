"""Costs that depend on other links' flows. There is then no Beckmann objective."""

from collections import defaultdict

import pyomo.core as pyo

from tollset.errors import InputError
from tollset.models.arguments import Links, link_ids
from tollset.models.base import Model, by_link, hours_of, periods_of
from tollset.network.delays import preload_of
from tollset.typed import Positive, typed

__all__ = ["give_way"]


@typed
def give_way(
    model: Model, minor: Links = None, period: Positive = 7, capacity: Positive = 400
) -> None:
    """Replace all costs by Codina's for priority junctions, as in Winnipeg-Asymmetric.

    A major link costs t0 (1 + 0.1 (f / (H c))^1.5). A minor link gives way to the major links a'
    into the same node. With x = (f + Σ f_a' c / c_a') / (H c), it costs t0 + ln(1 + exp(0.8 (x -
    1))) / 0.2.

    Args:
        model: the study's model.
        minor: the links that give way; by default those of type 0.
        period: H, the hours that the demand is for.
        capacity: c for a minor link, in vehicles an hour.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> tollset.junctions.give_way(study.model, minor=[6], period=1, capacity=20)
    >>> study.solve().status
    'solved'
    """
    if model.supernetwork.parts:
        for block in periods_of(model):
            give_way(block, minor, period, capacity)
        return
    network, capacity = model.network, capacity * hours_of(model)
    flow = {
        a: model.flow[a] + p for a, p in by_link(model, preload_of(network.delay).tolist()).items()
    }
    if minor is None:
        types = zip(network.link_ids, network.details.texts("type"), strict=False)
        if not (minor := [a for a, kind in types if kind in ("0", "0.0")]):
            raise InputError("no link has type 0: name the minor links")
    yields = set(link_ids(model, minor))
    nominal = dict(zip(model.links, network.delay.capacity.tolist(), strict=True))
    load = {a: flow[a] / (period * (capacity if a in yields else nominal[a])) for a in model.links}
    majors = defaultdict(list)
    for a in model.links:
        if a not in yields:
            majors[model.head[a]].append(load[a])
    for a, free, fixed in zip(
        model.links, network.delay.free_time.tolist(), network.fixed_cost.tolist(), strict=True
    ):
        if a in yields:
            x = load[a] + sum(majors[model.head[a]])
            model.cost[a] = free + fixed + pyo.log(1 + pyo.exp(0.8 * (x - 1))) / 0.2
        else:
            model.cost[a] = free + fixed + 0.1 * free * load[a] ** 1.5
