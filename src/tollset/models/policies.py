"""Limits on tolls, the set P (5.1). Assign each to an attribute of `model.policy`.

In a policy, `model.flow` and `model.cost` stand for their values at the goal flow f*.

>>> import tollset
>>> m = tollset.Study(tollset.example("braess")).model
>>> m.policy.ceiling = bounds(m, upper=5)
>>> print(m.policy.ceiling[4].expr)
toll[4]  <=  5.0
"""

from typing import Any

import pyomo.core as pyo

from tollset.errors import InputError
from tollset.models.arguments import Links, PerLink, checked, link_ids, per_link
from tollset.models.base import Model, link_of, payers
from tollset.models.declarations import CostIncrease


def bounds(
    model: Model, lower: PerLink | None = None, upper: PerLink | None = None, links: Links = None
) -> Any:
    """l_a <= p_a <= u_a."""
    if lower is None and upper is None:
        raise InputError("bounds on tolls need a lower or an upper value")
    low, high = ({} if side is None else per_link(model, side, links) for side in (lower, upper))
    tolls = [i for i in model.toll if link_of(i) in low or link_of(i) in high]
    limited = {i: (low.get(link_of(i)), model.toll[i], high.get(link_of(i))) for i in tolls}
    return pyo.Constraint(tolls, rule=limited)


def tollable(model: Model, links: Links) -> Any:
    """p_a = 0 on every other link."""
    allowed = set(link_ids(model, links))
    others = {i: model.toll[i] == 0 for i in model.toll if link_of(i) not in allowed}
    return pyo.Constraint(list(others), rule=others)


def equal(model: Model, links: Links) -> Any:
    """The same toll on each link of a group; for each class, where tolls are by class."""
    first, *others = link_ids(model, links)
    leaders = {i: (i[0], first) if isinstance(i, tuple) else first for i in model.toll}
    same = {i: model.toll[i] == model.toll[j] for i, j in leaders.items() if link_of(i) in others}
    return pyo.Constraint(list(same), rule=same)


def revenue(model: Model, lower: float | None = None, upper: float | None = None) -> Any:
    """l <= p·f <= u. With both at 0, tolls pay exactly for the subsidies."""
    if lower is None and upper is None:
        raise InputError("a limit on revenue needs a lower or an upper value")
    low, high = (None if side is None else checked(side) for side in (lower, upper))
    raised = pyo.quicksum(model.toll[i] * payers(model, i) for i in model.toll)
    if model.supernetwork.listed is not None:
        raised += pyo.quicksum(model.route_toll[r] * model.route_flow[r] for r in model.routes)
    return pyo.Constraint(expr=(low, raised, high))


def balanced(model: Model) -> Any:
    """Σ (p_a^private + p_a^public) = 0, as Example 6.3 writes it. `revenue` weights it by flow."""
    return pyo.Constraint(expr=pyo.quicksum(model.toll.values()) == 0)


def cost_increase(model: Model, ratio: float = 0, amount: float = 0) -> Model:
    """π_w <= (1 + ratio) π⁰_w + amount: no OD pair's cost, tolls included, rises by more.

    π⁰ is the cost in the untolled equilibrium. There is a row for each OD pair, so the rows are
    generated as they are needed, like those of (5.1a).
    """
    return CostIncrease(checked(ratio), checked(amount))
