"""The objectives over F whose minima are the user equilibrium and the system optimum."""

from collections.abc import Callable, Iterator

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from tollset.errors import ModelError
from tollset.models.base import Expression, Model, edited_costs, load_term, periods_of, stated_costs
from tollset.models.declarations import acted_costs
from tollset.models.expressions import rebuilt, variables_in
from tollset.network.arrays import Floats
from tollset.typed import typed

__all__ = ["beckmann", "system_cost"]

# Gauss's rule with three points integrates polynomials up to degree five exactly, as BPR's is.
GAUSS_POINTS = 3


@typed
def beckmann(model: Model) -> pyo.Objective:
    """Σ_a ∫ t_a from 0 to f_a. Its optimality conditions over F ∩ G are [TAP-VIP-SC-F].

    Args:
        model: the study's model, with the network's own costs.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.conservation, m.objective = tollset.flows.node_form(m), tollset.potentials.beckmann(m)
    >>> tollset.Solver("highs").solve(m), round(pyo.value(m.objective))
    ('optimal', 386)
    """
    if edited_costs(model) or acted_costs(model):
        raise ModelError("the Beckmann objective is known only for the network's own costs")
    return pyo.Objective(expr=pyo.quicksum([*link_areas(model), *fixed_costs(model)]))


def link_areas(model: Model) -> Iterator[Expression]:
    """∫ t_a from 0 to f_a, for the network's own cost of each link."""
    roads, flows = model.supernetwork.roads, (f for m in periods_of(model) for f in m.flow.values())
    terms = zip(flows, roads.delay.by_link(), roads.fixed_cost.tolist(), strict=True)
    return (roads.delay.area(f, pyo.log, *link) + fixed * f for f, link, fixed in terms)


def diagonalised_area(
    cost: Expression, load: Expression, held: Callable[[VarData], Expression | None]
) -> Expression:
    """∫ cost from a held value of its `load` to the load itself, with all other flows held.

    Its derivative at the held flows is the cost, whatever that is. Minimising it again and again is
    the diagonalisation method for costs that have no potential (Sheffi 1985, chapter 8).
    """
    (own,) = variables_in(load)

    def at(share: float) -> Expression:
        def moved(flow: VarData) -> Expression:
            if not flow.is_variable_type() or (start := held(flow)) is None:
                return None
            return start + share * (flow - start) if flow is own else start

        return rebuilt(cost, moved)

    points, weights = (part.tolist() for part in np.polynomial.legendre.leggauss(GAUSS_POINTS))
    mean = sum(w / 2 * at((x + 1) / 2) for x, w in zip(points, weights, strict=True))
    return mean * (load - rebuilt(load, held))


@typed
def system_cost(model: Model) -> pyo.Objective:
    """t(f)·f, the total cost of travel. A class's existing tolls are transfers, and no part of it.

    Public transport with `costs` by pair uses no link, and is left out too.

    Args:
        model: the study's model.

    >>> study = tollset.Study(tollset.example("braess"))
    >>> m = study.model
    >>> m.conservation, m.objective = tollset.flows.node_form(m), tollset.potentials.system_cost(m)
    >>> tollset.Solver("highs").solve(m), round(pyo.value(m.objective))
    ('optimal', 498)
    """
    return pyo.Objective(expr=travel_cost(model))


def travel_cost(model: Model) -> Expression:
    links = set(model.supernetwork.index.links.tolist())
    spent = pyo.quicksum(m.flow[a] * m.cost[a] for m in periods_of(model) for a in m.links)
    others = ((load, cost) for load, (_, cost) in stated_costs(model).items() if load not in links)
    spent += pyo.quicksum(load_term(model, load) * cost for load, cost in others)
    s = model.supernetwork
    return spent + pyo.quicksum(_on_loads(model, s.fixed_cost - s.transfers))


def fixed_costs(model: Model) -> Iterator[Expression]:
    """What is spent on constant costs beyond the links' own, such as a class's existing tolls."""
    return _on_loads(model, model.supernetwork.fixed_cost)


def _on_loads(model: Model, fixed: Floats) -> Iterator[Expression]:
    """Public costs by pair lie on no road. They count among the costs of choices."""
    loads = np.flatnonzero(fixed[model.supernetwork.index.roads]).tolist()
    return (float(fixed[load]) * load_term(model, load) for load in loads)
