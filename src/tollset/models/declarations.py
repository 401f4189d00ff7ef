"""Pyomo components whose type says what they mean. A hand-written block may use any of them.

Each is an ordinary component otherwise: it can have any name, and deactivating it or its block
takes its meaning away.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, TypeVar, cast

import pyomo.core as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import IndexedConstraint, ScalarConstraint
from pyomo.core.base.expression import IndexedExpression, ScalarExpression

from tollset.errors import ModelError
from tollset.models.base import (
    Expression,
    Model,
    TollPoint,
    active,
    name_of,
    periods_of,
    points_at,
    sites_in_use,
)
from tollset.models.expressions import substituted
from tollset.network.delays import preload_of
from tollset.network.supernetwork.index import Site


class OnAllSites:
    """A rule that is meant for every site, also for turns that the model mentions only later.

    `state(rule, model, sites)` adds its rows or terms for some sites, and `covered` has had them.
    It is for one `period`, or else for the whole model.
    """

    state: Callable[[Any, Model, list[Site]], None] | None = None
    covered: frozenset[Site] = frozenset()
    period: str | None = None

    def cover(self, model: Model, sites: Iterable[Site]) -> None:
        if self.state and (new := [site for site in sites if site not in self.covered]):
            self.covered = self.covered.union(new)
            self.state(self, model, new)


class TollLimits(OnAllSites, IndexedConstraint):
    """The same limits on the toll at each site."""


class Untollable(TollLimits):
    """Tolls that are 0. A policy with these has made the other sites tollable."""


class FlatTolls(OnAllSites, IndexedConstraint):
    """The same toll at each site in several periods."""


class TollSum(OnAllSites, ScalarConstraint):
    """A limit on a sum over the tolls at all sites."""


class RouteSums:
    """Rows that add up listed routes, and so must count any that a solve generates.

    `route_terms(key, model, numbers)` gives what these routes add to one row.
    """

    route_terms: Callable[[Any, Model, list[int]], Expression]


class Revenue(RouteSums, TollSum):
    """A limit on the revenue."""


class PairFlows(RouteSums, IndexedConstraint):
    """Limits on one OD pair's flows."""


class Target(IndexedConstraint):
    """Goals that fix flows (6.1), stated like any indexed constraint.

    The links in them may carry any toll that achieves the flows, where other goals tie tolls to
    their gradients by (4.1).

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.goals.counts = tollset.goals.Target([6, 9], rule=lambda _, a: m.flow[a] == 20)
    """


class GivenTolls(IndexedConstraint):
    """Equalities that each fix one toll. A study with these evaluates them, and seeks no others.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.policy.bridge = tollset.policies.GivenTolls([6], rule=lambda _, a: m.toll[a] == 5)
    """


class Optimum(ScalarBlock):
    """A block whose objective over flows sets targets on some links (6.3).

    Elsewhere travellers choose freely. An objective in any other block of goals holds on all links.

    Args:
        links: the ids of these links.
        periods: those in which it does so; by default all.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.goals.calm = tollset.goals.Optimum([6, 9])
    >>> m.goals.calm.objective = pyo.Objective(expr=m.flow[6] ** 2 + m.flow[9] ** 2)
    """

    def __init__(self, links: Iterable[Hashable] = (), periods: Iterable[str] = ()) -> None:
        super().__init__(concrete=True)
        self.links, self.periods = pyo.Set(initialize=list(links)), tuple(periods)


class SystemOptimum(Optimum):
    """An optimum whose objective is the total cost of travel, which a leader minimises anyway."""


def changeable(number: Expression) -> pyo.Param:
    """A component for a block's own number, which follows it if it is a modeller's parameter."""
    if hasattr(number, "is_potentially_variable"):
        return pyo.Expression(expr=number)
    return pyo.Param(initialize=number, mutable=True)


class CostCap(ScalarBlock):
    """A limit on what travellers' costs may rise by. Its rows are generated as they are needed."""

    def __init__(self, amount: Expression, period: str | None) -> None:
        super().__init__(concrete=True)
        self.amount, self.period = changeable(amount), period

    @property
    def terms(self) -> tuple[Any, ...]:
        """The arguments that make it as it now stands."""
        raise NotImplementedError


class CostIncrease(CostCap):
    """π_w <= (1 + ratio) π⁰_w + amount for each OD pair w. See `policies.cost_increase`."""

    def __init__(
        self, ratio: Expression = 0.0, amount: Expression = 0.0, period: str | None = None
    ) -> None:
        super().__init__(amount, period)
        self.ratio = changeable(ratio)

    @property
    def terms(self) -> tuple[Any, ...]:
        return pyo.value(self.ratio), pyo.value(self.amount), self.period


class MeanLoss(CostCap):
    """Σ (S⁰_w - S_w) <= amount Σ d⁰_w over the OD pairs w of a group. See `policies.mean_loss`."""

    def __init__(
        self, amount: Expression, of: str | None, origins: list[int] | None, period: str | None
    ) -> None:
        super().__init__(amount, period)
        self.of, self.origins = of, origins

    @property
    def terms(self) -> tuple[Any, ...]:
        return pyo.value(self.amount), self.of, self.origins, self.period


class WithCeiling(ScalarBlock):
    """A block whose binary variables need a ceiling on tolls, which is its parameter `most`.

    While that has the value `invented`, it is no rule, and a solve raises it as far as it needs.
    """

    def __init__(self, most: float, is_invented: bool) -> None:
        super().__init__(concrete=True)
        self.most = pyo.Param(initialize=most, mutable=True)
        self.invented = most if is_invented else None


class Sites(OnAllSites, WithCeiling):
    """A block whose binary variables `site` only permit tolls, so that more of them never hurt.

    See `policies.at_most`.
    """


class PriceList(OnAllSites, ScalarBlock):
    """A block that leaves tolls a few prices each. See `policies.steps`."""

    def __init__(self) -> None:
        super().__init__(concrete=True)


class Expense(ScalarExpression):
    """What an action costs. In `model.actions`, it is added to a leader's named objective.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.actions.width = pyo.Var(bounds=(0, 1))
    >>> m.actions.paving = tollset.leader.Expense(expr=3 * m.actions.width)
    """


class CapacityFactor(IndexedExpression):
    """By link id, a factor k_a on the capacity: the cost becomes t_a(f_a / k_a).

    It holds in all periods, unless it is by (period, link id).

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.actions.width = width = pyo.Var(bounds=(0, 1))
    >>> m.actions.wider = tollset.leader.CapacityFactor([6], rule=lambda _, a: 1 + width)
    """


class ExtraCost(IndexedExpression):
    """By link id or by (period, link id), a cost that is added to t_a.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> m = study.model
    >>> m.actions.green = green = pyo.Var(bounds=(0.1, 0.9))
    >>> m.actions.wait = tollset.leader.ExtraCost([6], rule=lambda _, a: 30 * (1 - green) ** 2)
    """


class Closure(ExtraCost):
    """An extra cost that is meant to keep all traffic off its link. It is an error if it does not.

    m.actions.shut = Closure([6], rule=lambda _, a: 1000 * (1 - m.actions.built))
    """


def declared(block: Model, kind: type) -> list[Component]:
    """The active components of one of these types, in a block and the blocks within it."""
    if issubclass(kind, ScalarBlock):
        return [found for found in active(block, pyo.Block) if isinstance(found, kind)]
    ctype = pyo.Constraint if issubclass(kind, IndexedConstraint) else pyo.Expression
    found = block.component_objects(ctype, active=True) if block.active else ()
    return [component for component in found if isinstance(component, kind)]


def cover_all_sites(model: Model) -> None:
    """Extend the rules for all sites to the turns in use, so that their order does not matter."""
    if model.supernetwork.index.turns:
        sites = sites_in_use(model)
        for rule in list(model.policy.component_objects((pyo.Block, pyo.Constraint))):
            if isinstance(rule, OnAllSites):
                rule.cover(model.period[rule.period] if rule.period else model, sites)


def acted_links(model: Model, term: Component) -> list[tuple[Model, Hashable]]:
    """The block of each period in which a term of a change holds, and its link."""
    key = term.index()
    if key in model.links:
        return [(block, key) for block in periods_of(model)]
    if model.supernetwork.parts and key in model.periods * model.links:
        return [(model.period[key[0]], key[1])]
    raise ModelError(f"{term}: the network has no link with id {key!r}")


def acted_costs(model: Model, at_best: bool = False) -> ComponentMap:
    """For each `cost[a]` that active actions change, the cost t(f, p).

    `at_best` gives each change its most favourable value within the bounds of its variables.
    """
    costs = ComponentMap()
    if at_best:
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
    for change in declared(model, CapacityFactor) + declared(model, ExtraCost):
        for term in change.values():
            links = acted_links(model, term)
            if at_best:
                term = compute_bounds_on_expr(term.expr)[isinstance(change, CapacityFactor)]
                if term is None:
                    raise ModelError(f"{change} has no bound")
            for m, a in links:
                cost, flow = costs.get(m.cost[a], m.cost[a].expr), m.flow[a]
                if isinstance(change, ExtraCost):
                    costs[m.cost[a]] = cost + term
                else:
                    # The preload shares the capacity, and the cost already adds it to the flow.
                    ahead = float(preload_of(m.network.delay)[m.network.position(a)])
                    wider = {id(flow): (flow + ahead) / term - ahead}
                    costs[m.cost[a]] = substituted(cost, wider.get)
    return costs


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
