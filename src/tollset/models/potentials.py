"""The objectives over F whose minima are the user equilibrium and the system optimum."""

from typing import Any

import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models.base import Model, edited_costs


def beckmann(model: Model) -> Any:
    """Σ_a ∫ t_a from 0 to f_a. Its optimality conditions over F ∩ G are [TAP-VIP-SC-F]."""
    if edited_costs(model):
        raise ModelError("the Beckmann objective is known only for the network's own costs")
    delay, fixed_cost = model.network.delay, model.network.fixed_cost.tolist()
    terms = zip(model.flow.values(), delay.by_link(), fixed_cost, strict=True)
    return pyo.Objective(
        expr=pyo.quicksum(delay.area(f, pyo.log, *link) + fixed * f for f, link, fixed in terms)
    )


def system_cost(model: Model) -> Any:
    """t(f)·f, the total cost of travel."""
    return pyo.Objective(expr=travel_cost(model))


def travel_cost(model: Model) -> Any:
    spent = pyo.quicksum(model.flow[a] * model.cost[a] for a in model.links)
    if model.supernetwork.travellers.modes:
        spent += pyo.quicksum(
            model.class_flow["public", a] * passenger_cost(model, a) for a in model.links
        )
    return spent


def passenger_cost(model: Model, link: Any) -> Any:
    """A passenger's cost, beyond what their car equivalents bear as part of the link's flow."""
    return model.public_cost[link] - model.supernetwork.travellers.modes.pce * model.cost[link]
