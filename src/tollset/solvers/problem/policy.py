"""The set P: its rules as a model states them, and whether given tolls keep them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.component import Component
from pyomo.core.base.var import VarData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.errors import InputError, ModelError, listing
from tollset.models.arguments import TollKey, constant
from tollset.models.base import Expression, Model, name_of, periods_of
from tollset.models.declarations import CostCap, GivenTolls, MeanLoss, Sites, Untollable, declared
from tollset.models.expressions import (
    as_bounds,
    evaluated,
    linear_terms,
    magnitude,
    rebuilt,
    variables_in,
)
from tollset.network.arrays import Flags, Floats, inner, selection
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
from tollset.solvers.problem import figures
from tollset.solvers.problem.components import Variables, blaming, bounds, restricted
from tollset.solvers.problem.reading import Row, constraint_rows
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import TOLL_UNIT, Accuracy

# A search ends this many times the accuracy of a rule inside a cap that binds.
NEAR_CAP = 100
# A note lists so many of the OD pairs that bind.
MOST_NAMED = 20

Values = Mapping[str, float | None]


@dataclass(frozen=True)
class Policy:
    """Rules from the study's model or a toll problem's, whose `variables` tell tolls from flows.

    `caps` limit the OD pairs' costs against those in the `base`. The last `held` rules keep tolls
    as they are today.
    """

    variables: Variables
    rules: list[Row]
    caps: list[CostCap]
    base: Equilibrium | None = None
    held: int = 0

    @property
    def stated(self) -> list[Row]:
        """The modeller's own rules."""
        return self.rules[: len(self.rules) - self.held]

    @property
    def names_sites(self) -> bool:
        """Whether it makes some sites tollable, and no others."""
        return any(map(is_untollable, self.rules))

    def toll_limits(self) -> tuple[Floats, Floats]:
        """The least and the greatest toll at each point, by the rules on single tolls."""
        lower = np.full(len(self.variables.supernetwork.toll_points), -np.inf)
        upper = -lower
        for point, low, high in filter(None, map(self.on_one_toll, self.stated)):
            lower[point], upper[point] = max(lower[point], low), min(upper[point], high)
        return lower, upper

    def on_one_toll(self, rule: Row) -> tuple[int, float, float] | None:
        """A rule as the point and the bounds of a toll, if it is no more than that."""
        single: tuple[VarData, float, float] | None
        if rule.owner.ctype is pyo.Var:
            single = rule.body, rule.lower, rule.upper
        else:
            terms = linear_terms(rule.body)
            single = terms and as_bounds(rule.lower, terms, rule.upper)
        point = self.variables.point(single[0]) if single else None
        return None if single is None or point is None else (point, *single[1:])

    def tied_to(self, chosen: Flags) -> Flags:
        """These tolls, and all that a chain of rules on tolls alone connects with them."""
        node, ends = ComponentMap(), list[tuple[int, int]]()
        for rule in self.on_tolls_alone().rules:
            own = [
                node.setdefault(v, len(chosen) + len(node))
                if (j := self.variables.point(v)) is None
                else j
                for v in variables_in(rule.body)
                if not v.fixed
            ]
            ends += pairwise(own)
        tail, head = np.array(ends, np.int32).reshape(-1, 2).T
        joined = sparse.csr_array(
            (np.ones(len(ends)), (tail, head)), (len(chosen) + len(node),) * 2
        )
        part = connected_components(joined, directed=False)[1][: len(chosen)]
        return np.isin(part, part[chosen])

    @property
    def families(self) -> list[str]:
        """The rules' containers, such as `policy.ceiling` for all of `policy.ceiling[a]`."""
        return [container.name for container in self._containers]

    @property
    def _containers(self) -> ComponentSet:
        owners = [rule.owner for rule in self.rules] + self.caps
        return ComponentSet(owner.parent_component() for owner in owners)

    def only(self, families: Sequence[str]) -> "Policy":
        kept = ComponentSet(c for c in self._containers if c.name in families)
        rules = [rule for rule in self.rules if rule.owner.parent_component() in kept]
        return replace(self, rules=rules, caps=[c for c in self.caps if c in kept], held=0)

    @cached_property
    def choosable(self) -> Flags:
        """The tolls that may be set freely: at every site in use, and on routes that rules name."""
        found = self.variables.points_at_sites()
        if self.variables.supernetwork.routes is not None:
            found[[j for rule in self.on_tolls_alone().rules for j in self.points_in(rule)]] = True
        return found

    def points_in(self, rule: Row) -> list[int]:
        return [j for j in map(self.variables.point, variables_in(rule.body)) if j is not None]

    def uses_flows(self, rule: Row) -> bool:
        return any(self.variables.load(variable) for variable in variables_in(rule.body))

    def on_tolls_alone(self) -> "Policy":
        """The rules that do not depend on what the flows turn out to be."""
        return replace(self, rules=[r for r in self.rules if not self.uses_flows(r)], caps=[])

    def excess(
        self, cap: CostCap, state: Equilibrium, least: Floats
    ) -> tuple[Floats, sparse.csr_array]:
        """How far each row of a cap passes its limit, if the pairs' trips cost `least`.

        That is in the cost of a trip. Also gives its derivatives by the pairs' costs.
        """
        s, (cost, spent, trips, surplus) = state.supernetwork, self._in_base
        if not isinstance(cap, MeanLoss):
            pairs = np.flatnonzero(s.pairs_of(period=cap.period))
            limit = cost + pyo.value(cap.ratio) * spent + pyo.value(cap.amount)
            return (least - limit)[pairs], selection(pairs, len(least))
        group = s.pairs_of(cap.of, cap.origins, cap.period)
        loss = (surplus - figures.surplus(state, least) - pyo.value(cap.amount) * trips)[
            group
        ].sum()
        # The surplus falls by a pair's trips for each unit that its cost rises.
        worth = group * s.value_of_time[s.pairs.layer]
        stake = inner(worth, trips) or 1.0
        return np.array([loss / stake]), sparse.csr_array(
            worth * s.trips_made(state.flow)[None] / stake
        )

    @cached_property
    def _in_base(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each pair's cost, what its trips spend on the way, their number and their surplus."""
        base = self.base
        assert base is not None
        least, trips = base.cheapest_trips().least, base.supernetwork.trips_made(base.flow)
        return least, figures.mean_costs(base), trips, figures.surplus(base, least)

    def _over_caps(self, state: Equilibrium) -> Iterator[tuple[CostCap, Floats, sparse.csr_array]]:
        """The same for each cap at an equilibrium, as a share of its trips' cost."""
        least = state.cheapest_trips().least if self.caps else np.zeros(0)
        for cap in self.caps:
            excess, pairs = self.excess(cap, state, least)
            yield cap, excess / state.scales.pair_cost[pairs.argmax(axis=1)], pairs

    def broken(self, state: Equilibrium, own: Values, accuracy: Accuracy) -> list[Component]:
        """The rules that do not hold at these flows and tolls, by the modeller's own expressions.

        A rule holds to the accuracy of a goal, relative to the size of its terms.
        """
        if not self.rules and not self.caps:
            return []
        variables, flow, toll = self.variables, state.flow, state.toll
        tolerance, unit = accuracy.violation, TOLL_UNIT * state.scales.trip_toll
        used = ComponentSet()

        def number(variable: VarData) -> float:
            if (found := variables.value_at(variable, flow, toll)) is not None:
                return found
            if variable.fixed:
                return float(variable.value)
            used.add(variable)
            return float(own.get(variable.name) or 0)

        def least(variable: VarData) -> float:
            point = variables.point(variable)
            return float(not variable.is_continuous()) if point is None else float(unit[point])

        broken = []
        for owner, lower, body, upper, _ in self.rules:
            with blaming(owner):
                value = number(body) if type(body) is VarData else evaluated(body, number)
                missed = abs(value - min(max(value, lower), upper))
                if missed and not missed <= tolerance * magnitude(body, number, least):
                    broken.append(owner)
        fractions = (v for v in list(used) if v.is_integer())
        broken += [v for v in fractions if abs(number(v) - round(number(v))) > tolerance]
        broken += [cap for cap, excess, _ in self._over_caps(state) if (excess > tolerance).any()]
        return list(ComponentSet(broken))

    def notes(self, state: Equilibrium, accuracy: Accuracy) -> list[Note]:
        """What a modeller could easily miss: tolls that no rule binds, and limits that do."""
        toll = state.toll
        found = [
            note("site_ceiling", ceiling=block.most, block=block)
            for block in declared(self.variables.model.policy, Sites)
            if np.isclose(abs(toll).max(), pyo.value(block.most))
        ]
        for cap, excess, pairs in self._over_caps(state):
            binds = abs(excess) <= NEAR_CAP * accuracy.violation
            if binds.any() and not isinstance(cap, MeanLoss):
                names = state.supernetwork.pair_names()
                binding = list(dict.fromkeys(names[w] for w in pairs[binds].indices))
                found.append(
                    note("cap_binds", rule=cap, count=len(binding), pairs=binding[:MOST_NAMED])
                )
        points = self.variables.supernetwork.toll_points
        charged, on_routes = (toll != 0) & (points.link < 0), points.route >= 0
        charged &= toll != self.variables.supernetwork.today
        if not charged.any() or not self.stated or self.caps:
            return found
        named = list(map(self.points_in, self.rules))
        if (charged & on_routes).any() and not any(own and on_routes[own].all() for own in named):
            found.append(note("route_tolls_unlimited"))
        charged[[point for own in named for point in own]] = False
        if sites := [points.index.label(place)[2] for place in points.site[charged & ~on_routes]]:
            found.append(note("tolls_unlimited", sites=list(dict.fromkeys(sites))))
        return found


def read_policy(variables: Variables) -> Policy:
    """The constraints of the blocks `policy` and `actions`, and the bounds on tolls."""
    model = variables.model
    rules = constraint_rows(variables, model.policy) + toll_bounds(variables.tolls())
    rules += constraint_rows(variables, model.actions)
    if variables.supernetwork.parts and any(map(variables.is_of_all_periods, variables.tolls())):
        rules = [own for rule in rules for own in _in_each_period(variables, rule)]
    if (today := variables.supernetwork.today).any():
        rules = [_as_today(variables, r, today) if is_untollable(r) else r for r in rules]
    return Policy(variables, rules, declared(model.policy, CostCap))


def _as_today(variables: Variables, rule: Row, today: Floats) -> Row:
    """A site that is not tollable keeps the toll that it has."""
    toll = sum(
        float(today[variables.point(v)]) for v in variables_in(rule.body) if variables.is_toll(v)
    )
    return rule._replace(body=rule.body - toll) if toll else rule


def is_untollable(rule: Row) -> bool:
    return isinstance(rule.owner.parent_component(), Untollable)


def _in_each_period(variables: Variables, rule: Row) -> list[Row]:
    """A rule on the tolls of a day's model, with those of each period in their place."""
    used = variables_in(rule.body)
    if not (tolls := [v for v in used if variables.is_of_all_periods(v)]):
        return [rule]
    if any(map(variables.is_flow, used)):
        raise ModelError(
            f"{rule.owner} joins flows with {tolls[0]}, which differs by period: use the flows and "
            "tolls of period[name]"
        )

    def within(block: Model) -> Row:
        own = {id(v): block.component(v.parent_component().local_name)[v.index()] for v in tolls}
        body = rebuilt(rule.body, lambda node: own.get(id(node)))
        return rule._replace(body=body, period=name_of(block))

    return list(map(within, periods_of(variables.model)))


def toll_bounds(tolls: Sequence[VarData]) -> list[Row]:
    rules = []
    for toll in restricted(tolls, pyo.Reals):
        if not toll.is_continuous():
            raise ModelError(f"{toll} is not continuous: tie it to an integer variable in policy")
        low, high = bounds(toll)
        if low > -np.inf or high < np.inf:
            rules.append(Row(toll, low, toll, high))
    return rules


def fixed_tolls(policy: Policy) -> Floats:
    """The tolls that are fixed, as variables or by equalities. Others are as today."""
    toll, stated = policy.variables.supernetwork.today.copy(), dict[int, Any]()
    for rule in sorted(policy.stated, key=lambda rule: not is_given(rule)):
        single = policy.on_one_toll(rule) if rule.lower == rule.upper else None
        if single is None:
            if is_given(rule):
                raise ModelError(f"{rule.owner} must be an equality that fixes one toll")
        elif (point := single[0]) not in stated:
            stated[point], toll[point] = rule.owner, single[1]
        elif is_given(rule) and toll[point] != single[1]:
            raise ModelError(f"{stated[point]} and {rule.owner} give two tolls for one place")
    return toll


def is_given(rule: Row) -> bool:
    return isinstance(rule.owner.parent_component(), GivenTolls)


def toll_vector(s: Supernetwork, tolls: Mapping[TollKey, Expression]) -> Floats:
    """Those that are not given stay as today."""
    return s.index.toll_vector(
        {key: pyo.value(constant(toll)) for key, toll in tolls.items()}, s.today
    )


def require_reach(s: Supernetwork, toll: Floats) -> None:
    """New subsidies, and new tolls for public transport, must lie where someone can pass."""
    points, index = s.toll_points, s.index
    for group, layers in enumerate(index.payers):
        rides, own = not index.layers[layers[0]].drives, index.by_group[group]
        own = own[(toll[own] != s.today[own]) & ((toll[own] < 0) | (rides & (toll[own] != 0)))]
        if len(own) and not s.graph.on_arcs(points.charge[:, own].sum(axis=1)).any():
            sites = listing(dict.fromkeys(index.label(place)[2] for place in points.site[own]))
            raise InputError(
                f"what is given for {sites} would reach nobody, since its payers cannot go there"
                + ". To change what public transport costs, change the fare of the modes" * rides
            )
