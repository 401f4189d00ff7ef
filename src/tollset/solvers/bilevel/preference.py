"""The toll stage's objectives, for tolls that are judged at the flows that they really produce."""

from collections.abc import Callable
from typing import Any

import pyomo.core as pyo

from tollset.errors import ModelError
from tollset.models import objectives
from tollset.models.base import Model, active, network_model, parameter_flow_and_cost, variable_toll
from tollset.models.expressions import evaluated
from tollset.models.sites import all_toll_points
from tollset.network.arrays import Floats, inner
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.variables import Variables
from tollset.solvers.tolls import objectives as aims

# Values that agree to this many digits tie, and leave the choice to the next objective.
DIGITS = 7
REVENUES = aims.default_objective, objectives.min_revenue, objectives.max_revenue
# From costs, loads, tolls and the other variables by name: each objective's value and its sense.
Preference = Callable[[TravelCosts, Floats, Floats, dict[str, float]], list[tuple[float, int]]]


def preference(model: Model, levels: list[Any], reference: Floats) -> Preference:
    """`reference` are the first stage's tolls."""
    variables, s = Variables(model), model.supernetwork

    def judged(
        costs: TravelCosts, flow: Floats, toll: Floats, own: dict[str, float]
    ) -> list[tuple[float, int]]:
        def number(variable: Any) -> float:
            if (found := variables.value_at(variable, flow, toll)) is not None:
                return found
            return own.get(variable.name, variable.value or 0)

        def value(level: Any) -> tuple[float, int]:
            if isinstance(level, str):
                return float(abs(toll - reference).sum()), 1
            if any(level is named for named in REVENUES):
                sense = -1 if level is objectives.max_revenue else 1
                return inner(toll, s.toll_points.payers @ flow), sense
            if aims.is_expression(level):
                expression, sense = getattr(level, "expr", level), getattr(level, "sense", 1)
                return evaluated(expression, number), int(sense)
            return _of_block(level, costs, flow, toll)

        return list(map(value, levels))

    return judged


def _of_block(function: Any, costs: TravelCosts, flow: Floats, toll: Floats) -> tuple[float, int]:
    m = network_model(costs.supernetwork)
    parameter_flow_and_cost(m, flow, costs.travel_cost(flow))
    variable_toll(m)
    place = Variables(m).point
    for point in all_toll_points(m):
        point.toll.value = float(toll[place(point.toll)])
    name, m.aim = aims.block_of(function, m)
    if hasattr(m.aim, "complete"):
        m.aim.complete()
    elif active(m.aim, pyo.Var):
        raise ModelError(f"with listed prices, the block of the objective {name} needs complete()")
    (objective,) = active(m.aim, pyo.Objective)
    return float(pyo.value(objective)), int(objective.sense)


def ranked(values: list[tuple[float, int]]) -> tuple[float, ...]:
    return tuple(float(f"{sense * value:.{DIGITS}g}") for value, sense in values)
