"""Secondary goals φ(p) (Example 5.1).

An objective is a function that takes the toll problem's model and returns a block with an
`objective`. In that model `flow`, `cost` and the rest are numbers, at the goal flow f*. Pass the
function, or its name in NAMED, to `Study.solve`.

A block with variables of its own may offer `complete()`, which fits them to the current tolls. The
search then has a value to return even if time runs out at once.
"""

from collections.abc import Callable, Hashable, Mapping

import pyomo.core as pyo
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.var import VarData

from tollset.errors import InputError
from tollset.models.arguments import PerLink, per_site
from tollset.models.base import Expression, Model, cap_payments, toll_points
from tollset.typed import Amount, typed

Objective = Callable[[Model], Model]


def minimise(expression: Expression) -> Model:
    """A block whose objective is the least value of this expression.

    Args:
        expression: φ(p), in the tolls of the toll problem's model.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> def least_on_6(m):
    ...     return tollset.objectives.minimise(m.toll[6])
    >>> study.solve(least_on_6).summary["proven_optimal"]
    True
    """
    block = pyo.Block(concrete=True)
    block.objective = pyo.Objective(expr=expression)
    return block


def min_revenue(model: Model) -> Model:
    """Least p·f*.

    Args:
        model: the toll problem's model, which a solve passes in.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> round(study.solve("min_revenue").summary["revenue"], 2)
    887.57
    """
    return minimise(
        pyo.quicksum(p.payers(model) * p.toll for p in toll_points(model)) + cap_payments(model)
    )


def max_revenue(model: Model) -> Model:
    """Greatest p·f*. It needs an upper limit on the tolls.

    Args:
        model: the toll problem's model, which a solve passes in.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.goals.shut = tollset.goals.capacity(m, {4: 1})
    >>> round(study.solve("max_revenue").summary["revenue"], 4)
    6.5
    """
    block = min_revenue(model)
    block.objective.sense = pyo.maximize
    return block


def min_max_toll(model: Model) -> Model:
    """Least z, with p_a <= z and z >= 0: the smallest largest toll.

    Args:
        model: the toll problem's model, which a solve passes in.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> round(study.solve("min_max_toll").summary["max_toll"], 2)
    8.0
    """
    toll = _tolls(model)
    block = pyo.Block(concrete=True)
    block.largest = largest = pyo.Var(within=pyo.NonNegativeReals)
    block.covers = pyo.Constraint(list(toll), rule=lambda _, a: toll[a] <= largest)
    block.objective = pyo.Objective(expr=largest)
    block.complete = lambda: largest.set_value(max([0, *(p.value for p in toll.values())]))
    return block


@typed
def nearest(existing: PerLink) -> Objective:
    """Least Σ abs(p_a - e_a): the least change from today's tolls.

    Args:
        existing: e_a by link, in the unit of tolls. Links that are not named have no toll today.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> study.solve(tollset.objectives.nearest({6: 10})).status
    'solved'
    """

    def nearest_tolls(model: Model) -> Model:
        points, given = toll_points(model), per_site(model, existing)
        block = nearest_to({point.name: given.get(point.link, 0) for point in points}, model)
        tollable = {point.link for point in points}
        block.objective.expr += sum(abs(toll) for a, toll in given.items() if a not in tollable)
        return block

    return nearest_tolls


def nearest_to(today: Mapping[Hashable, float], model: Model) -> Model:
    """Least Σ abs(p - today), with `today` by the name of each toll point.

    Args:
        today: the tolls to come near to.
        model: the toll problem's model, which a solve passes in.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> def near_one(m):
    ...     return tollset.objectives.nearest_to(dict.fromkeys(m.links, 1), m)
    >>> study.solve(near_one).status
    'solved'
    """
    toll = _tolls(model)
    names = list(toll)
    block = pyo.Block(concrete=True)
    block.rise = rise = pyo.Var(names, within=pyo.NonNegativeReals)
    block.fall = fall = pyo.Var(names, within=pyo.NonNegativeReals)
    block.change = pyo.Constraint(names, rule=lambda _, a: toll[a] - rise[a] + fall[a] == today[a])
    block.objective = pyo.Objective(expr=pyo.quicksum(rise[a] + fall[a] for a in names))

    def complete() -> None:
        for a in names:
            change = toll[a].value - pyo.value(today[a])
            rise[a].value, fall[a].value = max(change, 0), max(-change, 0)

    block.complete = complete
    return block


class BoothCount(ScalarBlock):
    """Least Σ price_a y_a, with y_a binary and lower_a y_a - z_a <= p_a <= upper_a y_a + z_a.

    An objective that returns this block gets the search that is made for it. `price` is by link id,
    and other tolls have the `default`. The toll problem sets `lower` and `upper` from the bounds on
    the tolls, and z = `noise` × `zero_toll`: a toll too small to tell from none needs no booth.
    """

    def __init__(self, model: Model, price: Mapping[Hashable, float], default: float = 1) -> None:
        super().__init__(concrete=True)
        points = toll_points(model)
        prices = {p.booth: pyo.value(price.get(p.link, default)) for p in points}
        if any(pyo.value(amount) < 0 for amount in price.values()):
            raise InputError("the cost of a booth cannot be negative")
        self.tolls = toll = _tolls(model)
        # A booth serves all periods.
        self.booth_of, names = {p.name: p.booth for p in points}, list(toll)
        self.booth_price = pyo.Param(list(prices), initialize=prices)
        self.lower = pyo.Param(names, initialize=lambda _, a: toll[a].lb or 0, mutable=True)
        self.upper = pyo.Param(names, initialize=lambda _, a: toll[a].ub or 0, mutable=True)
        self.zero_toll = pyo.Param(names, initialize=0, mutable=True)
        self.booth = pyo.Var(list(prices), within=pyo.Binary)
        self.noise = pyo.Var(bounds=(0, 1))
        y = {a: self.booth[self.booth_of[a]] for a in names}
        z = {a: self.zero_toll[a] * self.noise for a in names}
        self.charges = pyo.Constraint(
            names, rule=lambda _, a: toll[a] <= self.upper[a] * y[a] + z[a]
        )
        self.pays = pyo.Constraint(names, rule=lambda _, a: toll[a] >= self.lower[a] * y[a] - z[a])
        self.objective = pyo.Objective(
            expr=pyo.quicksum(c * self.booth[b] for b, c in prices.items())
        )

    def complete(self) -> None:
        self.noise.value = 1
        charged = (a for a, toll in self.tolls.items() if abs(toll.value) > self.zero_toll[a].value)
        needed = {self.booth_of[a] for a in charged}
        for name, booth in self.booth.items():
            booth.value = int(name in needed)


@typed
def booth_cost(cost: PerLink, default: Amount = 1) -> Objective:
    """Least Σ c_a over the links with a toll or subsidy. A proof needs bounds on the tolls.

    `min_booths` is the case of c_a = 1.

    Args:
        cost: c_a, in any unit. One value for all links, or a mapping by link.
        default: c_a for the links that a mapping leaves out.

    >>> study = tollset.Study(tollset.example("ninenode"))
    >>> study.model.goals.optimum = tollset.goals.system_optimum(study.model)
    >>> study.model.policy.limits = tollset.policies.bounds(study.model, 0, 20)
    >>> study.solve(tollset.objectives.booth_cost(1)).summary["booths"]
    5
    """

    def booths(model: Model) -> Model:
        return BoothCount(model, per_site(model, cost), default)

    return booths


def _tolls(model: Model) -> dict[Hashable, VarData]:
    return {point.name: point.toll for point in toll_points(model)}


min_booths = booth_cost(1)

NAMED: dict[str, Objective] = {
    "min_revenue": min_revenue,
    "max_revenue": max_revenue,
    "min_max_toll": min_max_toll,
    "min_booths": min_booths,
}
