"""A scenario's [[classes]], [modes], [elastic] and the like, as arguments of a study."""

from typing import Any

from tollset.errors import InputError
from tollset.io.assembly.nodes import require_unique
from tollset.io.formats.sources import holding, read_table
from tollset.io.skims import read_skim
from tollset.network.supernetwork.travellers import Elastic, Modes, RouteChoice, UserClass
from tollset.network.units import Units
from tollset.scenarios.context import Context
from tollset.scenarios.schema import ClassSection, ModesSection


def study_options(context: Context) -> dict[str, Any]:
    scenario, blaming = context.scenario, context.file.blaming
    options: dict[str, Any] = {
        "classes": [],
        "tolls_by_class": scenario.tolls.by_class,
        "areas": {},
        "trip_cap": scenario.tolls.trip_cap,
        "toll_road": scenario.tolls.road,
    }
    if scenario.units:
        with blaming("units"):
            options["units"] = Units(**scenario.units.arguments(Units))
    for number, area in enumerate(scenario.areas):
        with blaming("areas", number):
            if (area.links is None) == (area.nodes is None) or area.name in options["areas"]:
                raise InputError("an area needs a name of its own, and either links or nodes")
            links = context.network.links_at(area.nodes) if area.nodes else area.links or []
            options["areas"][area.name] = list(map(context.network.link, links))
    for number, section in enumerate(scenario.classes):
        with blaming("classes", number):
            own = _user_class(context, section)
            if section.sigma is None and "count" in section.model_fields_set:
                raise InputError("count has no effect without sigma")
            options["classes"] += (
                [own] if section.sigma is None else own.lognormal(section.sigma, section.count)
            )
    if scenario.modes:
        with blaming("modes"):
            options["modes"] = _modes(context, scenario.modes)
    if elastic := scenario.elastic:
        with blaming("elastic", "elasticity"):
            given = (
                _elasticities(context, elastic.file, elastic.elasticity)
                if elastic.file
                else elastic.elasticity
            )
            options["elastic"] = Elastic(elastic.function, given, elastic.reference_cost)
    choice = scenario.route_choice
    with blaming("route_choice"):
        if (choice.model == "logit") != (choice.theta is not None):
            raise InputError("the model logit, and no other, needs theta")
        if stated := choice.arguments(RouteChoice):
            options["route_choice"] = RouteChoice(**{"routes": "generated"} | stated)
    return options


def _modes(context: Context, section: ModesSection) -> Modes:
    given = section.arguments(Modes)
    for key, file in ("matrix", "public_trips"), ("cost_matrix", "costs"):
        if key in section.model_fields_set and file not in given:
            raise InputError(f"{key} has no effect without {file}")
    if section.costs is not None and section.times is not None:
        raise InputError("with costs by pair, times have no effect")
    if isinstance(files := section.public_trips, dict):
        periods = context.reading.log.periods
        given["public_trips"] = {
            name: context.demand(own, section.matrix, name if name in periods else None)
            for name, own in files.items()
        }
    elif files is not None:
        given["public_trips"] = context.demand(files, section.matrix)
    if section.costs is not None:
        given["costs"] = read_skim(
            context.file.file(section.costs),
            context.network,
            context.reading.log,
            section.cost_matrix,
        )
    return Modes(**given)


def _user_class(context: Context, section: ClassSection) -> UserClass:
    given = section.arguments(UserClass)
    network = context.network
    if isinstance(files := section.demand, dict):
        given["demand"] = {
            when: context.demand(own, section.matrix, when) for when, own in files.items()
        }
    elif files is not None:
        given["demand"] = context.demand(files, section.matrix)
    if section.links is not None or section.banned is not None:
        banned = set(map(network.link, section.banned or ()))
        allowed = map(network.link, network.link_ids if section.links is None else section.links)
        given["links"] = [a for a in allowed if a not in banned]
    return UserClass(**given)


def _elasticities(context: Context, name: str, by_class: Any) -> dict[Any, float]:
    """From a file by pair, and perhaps by class. Other pairs take those of their class."""
    if not isinstance(by_class, dict | None):
        raise InputError("beside a file, elasticity can only be a table by class")
    reading = context.reading
    table = read_table(context.file.file(name), reading, "demand", holding(reading, "elasticity"))
    reading.log.ledgers.append(("elasticities", table.ledger))
    classes = [table.text("class")] * table.has("class")
    pairs: list[Any] = list(
        zip(*classes, table.ids("origin"), table.ids("destination"), strict=True)
    )
    require_unique(table, pairs, "the pair")
    return (by_class or {}) | dict(zip(pairs, table.numbers("elasticity").tolist(), strict=True))
