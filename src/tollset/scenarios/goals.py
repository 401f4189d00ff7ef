"""A scenario's [[goals]]."""

from collections.abc import Callable
from inspect import Parameter, signature
from typing import Any

from tollset.errors import InputError, listing
from tollset.io.tables.table import Table
from tollset.models import goals
from tollset.models.arguments import link_ids
from tollset.models.base import Model
from tollset.models.sites import period_named
from tollset.scenarios.context import Context
from tollset.scenarios.schema import Goal

PLACES = {"links", "cordon", "file"}
# Either of these keys makes a capacity another function. Any other goal's has the name of its type.
CAPACITIES = {"volume_capacity_ratio": "volume_capacity", "pair": "pair_capacity"}
# A function's parameter has the name of its key, except for these.
RENAMED = {"target": {"flow": "limit"}, "volume_capacity": {"ratio": "volume_capacity_ratio"}}


def _function(goal: Goal) -> tuple[Callable[..., Any], dict[str, Parameter]]:
    """That which makes the goal, and its parameter for each key."""
    keys = goal.model_fields_set if goal.type == "capacity" else ()
    name = next((name for key, name in CAPACITIES.items() if key in keys), goal.type)
    _, *parameters = signature(function := getattr(goals, name)).parameters.values()
    return function, {RENAMED.get(name, {}).get(p.name, p.name): p for p in parameters}


def add_goal(m: Model, context: Context, number: int) -> None:
    goal, file = context.scenario.goals[number], context.file
    given, takes = goal.model_fields_set, {"type", "name", "period", *PLACES, *_function(goal)[1]}
    takes |= {"weight"} if goal.type != "system_optimum" else set()
    takes |= {"queue"} if goal.type in ("capacity", "total") else set()
    for key in sorted(given - takes):
        beside = "".join(f" beside {other}" for other in CAPACITIES if other in given & takes)
        raise InputError(
            f"{file.where('goals', number, key)}: a {goal.type} goal takes no {key}{beside}"
        )
    if len(given & PLACES) > 1:
        raise InputError(f"give only one of {listing(sorted(given & PLACES))}")
    links, table = context.table(goal.file) if goal.file is not None else (None, None)
    if goal.links is not None:
        with file.blaming("goals", number, "links"):
            links = link_ids(m, goal.links, sites=True)
    if goal.cordon is not None:
        with file.blaming("goals", number, "cordon"):
            links = link_ids(m, context.network.links_into(goal.cordon))

    unnamed = [other.type for other in context.scenario.goals if other.name is None]
    name = goal.name or (
        goal.type if unnamed.count(goal.type) == 1 else f"{goal.type}_{number + 1}"
    )
    for period in goal.period or [""]:
        with file.blaming("goals", number, "period"):
            part = period_named(m, period) if goal.period else m
        own = f"{name}_{period}" if len(goal.period or ()) > 1 else name
        _add(m, goal, own, _component(part, goal, links, table), links, table)


def _add(m: Model, goal: Goal, name: str, component: Any, links: Any, table: Table | None) -> None:
    block = m.queues if goal.queue else m.goals
    if block.component(name) is not None:
        raise InputError(f"there is already a goal named '{name}'")
    # Pyomo keeps names such as "active" for itself.
    block.add_component(f"{name}_goal" if hasattr(block, name) else name, component)
    m.weight.set_value(component, goal.weight or 1, expand=False)
    if table is not None and table.has("weight"):
        if not component.is_indexed() or goal.type == "travel_time":
            raise InputError(f"{table.source}: one goal has one weight; links take a coefficient")
        weights = table.numbers("weight", 1) * (goal.weight or 1)
        table.refuse(weights == 0, "a weight must be positive")
        for link, weight in zip(links or (), weights.tolist(), strict=True):
            m.weight[component[link]] = weight


def _component(m: Model, goal: Goal, links: Any, table: Table | None) -> Any:
    function, parameters = _function(goal)
    stated = {
        p.name: getattr(goal, key) for key, p in parameters.items() if key in goal.model_fields_set
    }
    stated["links"] = links
    if table is not None and function is goals.total:
        weights = table.numbers("coefficient", 1, signed=True).tolist()
        stated["links"] = dict(zip(links, weights, strict=True))
    elif table is not None and goal.type in ("capacity", "floor", "target", "public_ratio"):
        column = {"target": "flow", "public_ratio": "ratio"}.get(goal.type, "limit")
        if column not in stated and function is not goals.volume_capacity:
            stated |= {
                column: dict(zip(links, table.numbers(column).tolist(), strict=True)),
                "links": None,
            }
        elif table.has(column):
            raise InputError(f"{table.source} has limits of its own: give them in one place")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and stated.get(parameter.name) is None:
            needed = "links, a cordon or a file" if key == "links" else f"a {key}"
            raise InputError(f"a {goal.type} goal needs {needed}")
    return function(m, **stated)
