"""Rules on the tolls at all sites, stated site by site so that turns can join them later."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar, cast

import pyomo.core as pyo

from tollset.models.base import Model
from tollset.models.declarations import OnAllSites, Revenue, TollLimits, TollSum, Untollable
from tollset.models.sites import Expression, TollPoint, name_of, points_at, sites_in_use
from tollset.network.supernetwork.index import Site

Rule = TypeVar("Rule", bound=OnAllSites)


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
