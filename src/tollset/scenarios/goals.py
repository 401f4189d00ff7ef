"""A scenario's [[goals]]."""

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
# The keys that each type of goal takes, besides its name and a place.
KEYS = {
    "capacity": {"limit", "volume_capacity_ratio", "weight", "of", "pair", "queue"},
    "floor": {"limit", "weight", "of"},
    "target": {"limit", "weight"},
    "total": {"limit", "weight", "of", "queue"},
    "travel_time": {"limit", "weight", "of"},
    "emissions": {"limit", "weight", "per_length", "per_time", "rates"},
    "public_ratio": {"ratio", "weight"},
    "system_optimum": set(),
}
RIVALS = PLACES, {"limit", "volume_capacity_ratio"}, {"of", "pair", "volume_capacity_ratio"}


def add_goal(m: Model, context: Context, number: int) -> None:
    goal, file = context.scenario.goals[number], context.file
    given = goal.model_fields_set - {"type", "name", "period"}
    for key in sorted(given - PLACES - KEYS[goal.type]):
        raise InputError(f"{file.where('goals', number, key)}: a {goal.type} goal takes no {key}")
    for rivals in RIVALS:
        if len(given & rivals) > 1:
            raise InputError(f"give only one of {listing(sorted(given & rivals))}")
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
    if goal.type == "system_optimum":
        return goals.system_optimum(m, links)
    limit: Any = goal.ratio if goal.type == "public_ratio" else goal.limit
    field = {"target": "flow", "public_ratio": "ratio"}.get(goal.type, "limit")
    if table is not None and goal.type in ("capacity", "floor", "target", "public_ratio"):
        if limit is None and goal.volume_capacity_ratio is None:
            limit, links = dict(zip(links, table.numbers(field).tolist(), strict=True)), None
        elif table.has(field):
            raise InputError(f"{table.source} has limits of its own: give them in one place")
    if goal.volume_capacity_ratio is not None:
        return goals.volume_capacity(m, goal.volume_capacity_ratio, links)
    if limit is None:
        raise InputError(f"a {goal.type} goal needs a {'ratio' if field == 'ratio' else 'limit'}")
    if links is None and goal.type in ("total", "travel_time"):
        raise InputError(f"a {goal.type} goal needs links, a cordon or a file")
    match goal.type:
        case "capacity" if goal.pair:
            return goals.pair_capacity(m, (goal.pair[0], goal.pair[1]), limit, links)
        case "capacity":
            return goals.capacity(m, limit, links, goal.of)
        case "floor":
            return goals.floor(m, limit, links, goal.of)
        case "target":
            return goals.target(m, limit, links)
        case "public_ratio":
            return goals.public_ratio(m, limit, links)
        case "emissions":
            return goals.emissions(
                m, limit, goal.per_length or 0, goal.per_time or 0, links, goal.rates
            )
        case "travel_time":
            return goals.travel_time(m, links, limit, goal.of)
    if table is not None:
        links = dict(zip(links, table.numbers("coefficient", 1, signed=True).tolist(), strict=True))
    return goals.total(m, links, limit, goal.of)
