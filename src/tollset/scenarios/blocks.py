"""A scenario's [[goals]] and [tolls], as blocks of the model."""

from collections.abc import Callable
from functools import partial
from inspect import Parameter, signature
from typing import Any

from tollset.classes import charge_today
from tollset.errors import InputError, listing
from tollset.io.link_values import read_toll_file
from tollset.labels import Key
from tollset.models import goals, objectives, policies
from tollset.models.arguments import link_ids
from tollset.models.base import Model, name_of, period_named, periods_of
from tollset.models.declarations import TollLimits, limits_at_sites
from tollset.network.units import hours_in
from tollset.scenarios.file import Goal, TodaysToll
from tollset.scenarios.travellers import Context
from tollset.tables.labelled import plain_block
from tollset.tables.table import Table

PLACES = {"links", "cordon", "file"}
# The column of a goal's file, where that is no limit.
COLUMNS = {"target": "flow", "public_ratio": "ratio"}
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
    links, table, periods, column = None, None, goal.period, COLUMNS.get(goal.type, "limit")
    if goal.file is not None:
        links, table = context.table(goal.file, column, Key(user_class=goal.of))
        if column in context.reading.log.by_period:
            periods = periods or list(context.reading.log.labels.periods)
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
    for period in periods or [""]:
        with file.blaming("goals", number, "period"):
            part = period_named(m, period) if periods else m
        if goal.file is not None and periods:
            links, table = context.table(goal.file, column, Key(period, goal.of))
        own = f"{name}_{period}" if len(periods or ()) > 1 else name
        if links != []:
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
        column = COLUMNS.get(goal.type, "limit")
        if column not in stated and function is not goals.volume_capacity:
            block, day = plain_block(table, column), table.reading.log.labels.periods
            hours = day.get(name_of(m) or "") or sum(day.values()) or m.network.details.hours
            values = block.numbers() * hours_in(block.unit, hours, table.source)
            stated |= {column: dict(zip(links, values.tolist(), strict=True)), "links": None}
        elif table.has(column):
            raise InputError(f"{table.source} has limits of its own: give them in one place")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and stated.get(parameter.name) is None:
            needed = "links, a cordon or a file" if key == "links" else f"a {key}"
            raise InputError(f"a {goal.type} goal needs {needed}")
    return function(m, **stated)


def add_policy(m: Model, context: Context) -> None:
    tolls, blaming = context.scenario.tolls, context.file.blaming
    with blaming("tolls", "cordons"):
        cordons = [link_ids(m, context.network.links_into(nodes)) for nodes in tolls.cordons]
    links = None
    if tolls.links is not None or cordons or tolls.road is not None:
        with blaming("tolls", "links"):
            named = [] if tolls.links is None else link_ids(m, tolls.links, sites=True)
        named += m.supernetwork.index.journeys if tolls.links is None else ()
        links = list(dict.fromkeys(named + [a for cordon in cordons for a in cordon]))
        m.policy.links = policies.tollable(m, links)
    with blaming("tolls", "periods"):
        charged = [period_named(m, name) for name in dict.fromkeys(tolls.periods or ())] or [m]
    for block in periods_of(m) if tolls.periods else ():
        if name_of(block) not in (tolls.periods or ()):
            m.policy.add_component(
                f"free_{name_of(block)}", limits_at_sites(TollLimits, block, 0, 0)
            )
    with blaming("tolls", "flat"):
        groups = [tolls.periods] * tolls.flat if isinstance(tolls.flat, bool) else tolls.flat
        for number, names in enumerate(groups, 1):
            m.policy.add_component(f"flat_{number}", policies.flat(m, names))

    def in_charged_periods(name: str, rule: Callable[[Model], Any]) -> None:
        for block in charged:
            m.policy.add_component("_".join(filter(None, [name, name_of(block)])), rule(block))

    if tolls.min is not None:
        in_charged_periods("min", partial(policies.bounds, lower=tolls.min, links=links))
    if tolls.max is not None:
        m.policy.max = policies.bounds(m, upper=tolls.max, links=links)
    for number, group in enumerate([*tolls.equal, *cordons], 1):
        with blaming("tolls", "equal"):
            m.policy.add_component(f"equal_{number}", policies.equal(m, group))
    with blaming("tolls", "at_most"):
        if tolls.at_most is not None:
            m.policy.sites = policies.at_most(m, tolls.at_most, tolls.candidates or links)
        elif tolls.candidates:
            raise InputError("at_most must say how many of the candidates may be chosen")
    with blaming("tolls", "steps"):
        if tolls.steps is not None:
            in_charged_periods("steps", partial(policies.steps, prices=tolls.steps, links=links))
    with blaming("tolls", "per_length"):
        if tolls.per_length:
            limits = tolls.least_charge or 0, tolls.most_charge
            in_charged_periods(
                "per_length", lambda block: policies.per_length(block, links, *limits)
            )
        elif tolls.least_charge is not None or tolls.most_charge is not None:
            raise InputError("least_charge and most_charge have no effect without per_length")
    if tolls.revenue is not None:
        m.policy.revenue = policies.revenue(m, tolls.revenue, tolls.revenue)
    if tolls.min_revenue is not None:
        m.policy.min_revenue = policies.revenue(m, lower=tolls.min_revenue)
    if tolls.max_revenue is not None:
        m.policy.max_revenue = policies.revenue(m, upper=tolls.max_revenue)
    if tolls.balanced:
        m.policy.balanced = policies.balanced(m)
    if tolls.max_cost_increase is not None:
        m.policy.max_cost_increase = policies.cost_increase(m, tolls.max_cost_increase)
    for number, loss in enumerate(tolls.mean_loss):
        with blaming("tolls", "mean_loss", number):
            rule = policies.mean_loss(m, **loss.arguments(policies.mean_loss))
            m.policy.add_component(f"mean_loss_{number + 1}", rule)
    for number, section in enumerate(tolls.given):
        with blaming("tolls", "given", number):
            name = section.name or ("given" if len(tolls.given) == 1 else f"given_{number + 1}")
            if tolls.objective is not None:
                raise InputError("given tolls leave nothing for an objective to choose")
            if hasattr(m.policy, name):
                raise InputError(f"the name '{name}' is taken")
            m.policy.add_component(name, policies.given(m, _given(m, section, context)))


def add_today(m: Model, context: Context) -> None:
    for number, section in enumerate(context.scenario.tolls.today):
        with context.file.blaming("tolls", "today", number):
            charge_today(m, _given(m, section, context))


def _given(m: Model, section: TodaysToll, context: Context) -> dict[Any, Any]:
    places = section.model_fields_set & {"links", "cordon", "file"}
    if len(places) != 1 or (section.file is None) == (section.toll is None):
        raise InputError("a given toll needs a toll with links or a cordon, or else a file")
    tolls: dict[Any, Any]
    if section.file is not None:
        tolls = read_toll_file(context.file.file(section.file), m.supernetwork, context.reading)
    else:
        links = (
            section.links if section.cordon is None else context.network.links_into(section.cordon)
        )
        tolls = dict.fromkeys(link_ids(m, links, sites=True), section.toll or 0.0)
    tolls = tolls if section.of is None else {section.of: tolls}
    for name in section.period or ():
        period_named(m, name)
    return dict.fromkeys(section.period, tolls) if section.period else tolls


def toll_objectives(context: Context) -> list[Any] | None:
    tolls = context.scenario.tolls
    names: list[str] = list(tolls.objective or [])
    own: dict[str, Any] = {}
    for key, name in ("existing", "nearest"), ("booth_costs", "min_booths"):
        with context.file.blaming("tolls", key):
            if (path := getattr(tolls, key)) is None:
                if name == "nearest" and name in names:
                    raise InputError("the objective nearest needs a file of existing tolls")
            elif name not in names:
                raise InputError(f"{key} has no effect unless an objective is {name}")
            elif name == "nearest":
                own[name] = objectives.nearest(context.values(path, "toll"))
            else:
                own[name] = objectives.booth_cost(context.values(path, "cost"))
    return None if tolls.objective is None else [own.get(name, name) for name in names]
