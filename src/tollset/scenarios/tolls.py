"""A scenario's [tolls]: the policy and the objectives."""

from collections.abc import Callable
from functools import partial
from typing import Any

from tollset.classes import charge_today
from tollset.errors import InputError
from tollset.io.toll_files import read_toll_file
from tollset.models import objectives, policies
from tollset.models.arguments import link_ids
from tollset.models.base import Model
from tollset.models.declarations import TollLimits
from tollset.models.site_rules import limits_at_sites
from tollset.models.sites import name_of, period_named, periods_of
from tollset.scenarios.context import Context
from tollset.scenarios.schema import TodaysToll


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
            m.policy.sites = policies.at_most(m, tolls.at_most, links)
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
                own[name] = objectives.nearest(context.values(path, "toll", signed=True))
            else:
                own[name] = objectives.booth_cost(context.values(path, "cost"))
    return None if tolls.objective is None else [own.get(name, name) for name in names]
