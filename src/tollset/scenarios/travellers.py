"""What a scenario says of its files, its roads and its travellers, as arguments of a study."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from math import exp
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tollset.errors import InputError, listing, suggestion
from tollset.io.detect import BESIDE, read_network, read_periods
from tollset.io.formats.gis import read_polygons
from tollset.io.formats.sources import holding, read_table
from tollset.io.link_values import read_link_table
from tollset.io.search import read_demands, read_skim
from tollset.labels import Key, Labels
from tollset.network.demand import Demand
from tollset.network.network import Network
from tollset.network.supernetwork.cases import FACTORS, Case
from tollset.network.supernetwork.travellers import (
    Elastic,
    Modes,
    Period,
    RouteChoice,
    TimeChoice,
    UserClass,
)
from tollset.network.turns import Journey, Turn
from tollset.network.units import Units
from tollset.scenarios.file import (
    ClassSection,
    Distribution,
    ModesSection,
    OwnFiles,
    Scenario,
    ScenarioFile,
    Section,
)
from tollset.tables.labelled import blocks, plain_block
from tollset.tables.options import Reading
from tollset.tables.table import Table

SHARED_WITH_NETWORK = {"columns", "encoding", "decimal", "lookup", "ignore", "drop_unknown_zones"}
S = TypeVar("S", bound=Section)
Keys = tuple[str | int, ...]
OF_NODES = "cordon", "cordons", "nodes"


@dataclass(frozen=True)
class Context:
    scenario: Scenario
    file: ScenarioFile
    network: Network
    reading: Reading

    def demand(self, files: Any, matrix: str | None, within: Key) -> dict[Key, Demand]:
        """From a file, a folder, or a table of those by period or class."""
        stated = self.scenario.network.arguments(Reading)
        options = {key: stated[key] for key in SHARED_WITH_NETWORK & stated.keys()}
        # The network may have had to ignore the very column that this class or case is to take.
        own = Labels(classes=list(filter(None, [within.user_class, within.case])))
        options["ignore"] = [n for n in options.get("ignore", ()) if not any(own.split(n)[1])]
        paths = (
            {k: self.file.file(own) for k, own in files.items()}
            if isinstance(files, dict)
            else self.file.file(files)
        )
        return read_demands(paths, self.network, self.reading.log, within, matrix=matrix, **options)

    def table(self, name: str, field: str, wanted: Key) -> tuple[list[Hashable], Table]:
        return read_link_table(self.file.file(name), self.network, self.reading, field, wanted)

    def values(self, name: str, field: str, period: str | None = None) -> dict[Hashable, float]:
        links, table = self.table(name, field, Key(period))
        if period is None and field in self.reading.log.by_period:
            raise InputError(f"{table.source}: these values cannot differ by period")
        if (block := plain_block(table, field)).unit and field != "cost":
            raise InputError(
                f"{table.source}: {table.header[block.column]} cannot have a unit here"
            )
        return dict(zip(links, block.numbers(signed=field == "toll").tolist(), strict=True))


def with_selections(section: S, network: Network, file: ScenarioFile, keys: Keys = ()) -> S:
    """The section with ids in place of each selection."""

    def expanded(value: Any, keys: Keys) -> Any:
        if isinstance(value, Section):
            return with_selections(value, network, file, keys)
        if not isinstance(value, list):
            return value
        found = []
        for number, item in enumerate(value):
            if isinstance(item, dict):
                with file.blaming(*keys):
                    select = _nodes if set(keys) & set(OF_NODES) else _links
                    found += [
                        chosen for chosen in select(item, network, file) if chosen not in found
                    ]
            else:
                found.append(expanded(item, (*keys, number)))
        return found

    given = {key: expanded(getattr(section, key), (*keys, key)) for key in section.model_fields_set}
    return section.model_copy(update=given)


def _nodes(selection: Mapping[str, Any], network: Network, file: ScenarioFile) -> list[Hashable]:
    if list(selection) != ["within"] or not isinstance(name := selection["within"], str):
        raise InputError('nodes are a list of ids, or the name of a file such as "centre.geojson"')
    try:
        nodes = network.nodes_within(read_polygons(file.file(name), network.crs))
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from error
    if not nodes:
        raise InputError(f"{name}: no node lies within the polygon")
    return nodes


def _links(selection: Mapping[str, Any], network: Network, file: ScenarioFile) -> list[Hashable]:
    """The links that have one of the given values in every named column."""
    if list(selection) == ["turn"] and "turn" not in network.details.link_columns:
        if not isinstance(ends := selection["turn"], list) or len(ends) != 2:
            raise InputError("a turn is written { turn = [from_link, to_link] }")
        return [Turn(*map(network.link, ends))]
    if list(selection) == ["journey"] and "journey" not in network.details.link_columns:
        ends = selection["journey"]
        is_pair = isinstance(ends, list) and len(ends) == 2
        if not is_pair or not all(isinstance(node, int | str) for node in ends):
            raise InputError("a journey is written { journey = [entry, exit] }")
        return [Journey(*ends)]
    table, chosen = network.links, np.full(len(network.link_ids), bool(selection))
    columns = {name.casefold(): name for name in table}
    for key, wanted in selection.items():
        if key == "within" and key not in columns:
            inside = _nodes({key: wanted}, network, file)
            chosen &= (table["from"].isin(inside) & table["to"].isin(inside)).to_numpy()
            continue
        if key not in columns:
            raise InputError(f"the links have no column '{key}': {suggestion(key, columns)}")
        cells = [_text(cell) for cell in table[columns[key]]]
        values = [_text(value) for value in (wanted if isinstance(wanted, list) else [wanted])]
        for value in sorted(set(values) - set(cells)):
            hint = suggestion(value, dict.fromkeys(cells))
            raise InputError(f"no link has '{value}' in its column {columns[key]}: {hint}")
        chosen &= np.isin(cells, values)
    if not chosen.any():
        raise InputError(f"no link fits all of {listing(selection) or 'an empty table'}")
    return [network.link_ids[a] for a in np.flatnonzero(chosen)]


def _text(value: Any) -> str:
    """So that 1, 1.0 and "1" are the same."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _options(scenario: Scenario, file: ScenarioFile) -> dict[str, Any]:
    options = scenario.network.model_dump(exclude_unset=True, exclude={"demand_factor"})
    return options | {key: file.file(options[key]) for key in ("path", *BESIDE) if key in options}


def labels_of(scenario: Scenario) -> Labels:
    parts = [
        f"{c.name}_{k + 1}" for c in scenario.classes if c.sigma is not None for k in range(c.count)
    ]
    classes = [own.name for own in scenario.classes] + parts
    return Labels(
        {p.name: p.hours for p in scenario.periods}, classes, [case.name for case in scenario.cases]
    )


def _takes_networks_files(scenario: Scenario, own: ClassSection) -> bool:
    """A class that is given no trips finds its own among the network's."""
    in_periods = scenario.periods and all(p.demand is not None for p in scenario.periods)
    return own.share is None and own.demand is None and not (in_periods or scenario.base)


def scenario_day(
    scenario: Scenario, file: ScenarioFile, **overruled: Any
) -> tuple[Network, list[Period]]:
    """The network, and the periods with what its own files say of them."""
    options = _options(scenario, file) | overruled
    if any(_takes_networks_files(scenario, own) for own in scenario.classes):
        if any(own.share is not None for own in scenario.classes):
            raise InputError(
                f"{file.where('classes')}: each class needs either a share or a demand"
            )
        options["demand"] = {}
    # Until the zones are known, the name of a file stands for a period's own trips.
    periods = [Period(p.name, p.hours, p.scale, p.demand) for p in scenario.periods]
    with file.blaming("network"):
        if periods:
            return read_periods(options.pop("path"), periods, **options)
        if "capacities" in options:
            raise InputError("capacities has no effect without periods")
        return read_network(options.pop("path"), **options), []


def periods_and_cases(context: Context, read: list[Period]) -> dict[str, Any]:
    scenario, blaming = context.scenario, context.file.blaming
    periods, cases = [], []
    for number, (section, period) in enumerate(zip(scenario.periods, read, strict=True)):
        with blaming("periods", number):
            own = _own_files(context, section, Key(section.name))
            periods.append(replace(period, closed=[*period.closed, *section.closed], **own))
    for number, case in enumerate(scenario.cases):
        with blaming("cases", number):
            own = _own_files(context, case, Key(case=case.name))
            if case.closed:
                roads = own.get("network", context.network)
                own["network"] = roads.with_links(
                    roads.links.drop(list(map(roads.link, case.closed)))
                )
            cases.append(Case(**case.model_dump(include={"name", "probability", *FACTORS}), **own))
    if draws := scenario.draws:
        with blaming("draws"):
            if cases:
                raise InputError("give either cases or draws")
            given = {k: _distribution(d) for k in FACTORS if (d := getattr(draws, k))}
            cases = Case.draw(draws.count, draws.seed, **given)
    choice = scenario.time_choice and TimeChoice(scenario.time_choice.theta)
    return {"periods": periods, "time_choice": choice, "cases": cases}


def _own_files(context: Context, section: OwnFiles, key: Key) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if section.demand is not None:
        found["demand"] = context.demand(section.demand, section.matrix, key)
    elif section.matrix is not None:
        raise InputError("matrix has no effect without demand")
    if section.network is not None:
        options = _options(context.scenario, context.file)
        options |= {"demand": {}, "case": key.case or options.get("case")}
        for name in "path", "capacities", "matrix", "lookup":
            options.pop(name, None)
        path, day = context.file.file(section.network), context.scenario.periods
        periods = [Period(p.name, p.hours) for p in day if key.period in (None, p.name)]
        # A case's edits are measured from the study's network, which is the first period's.
        roads = read_periods(path, periods, **options)[0] if day else read_network(path, **options)
        context.reading.log.notes += roads.notes
        found["network"] = replace(roads, demand=context.network.demand)
    return found


def _distribution(stated: Distribution) -> Any:
    """Normal and lognormal factors have a mean of 1."""
    from scipy import stats

    if len(stated.model_fields_set) != 1:
        raise InputError("a factor needs one of normal, lognormal, uniform and triangular")
    if stated.normal:
        return stats.norm(1, stated.normal)
    if sigma := stated.lognormal:
        return stats.lognorm(sigma, scale=exp(-(sigma**2) / 2))
    low, *likeliest, high = values = stated.uniform or stated.triangular or []
    if low == high or sorted(values) != values:
        raise InputError("the values of a distribution must rise")
    if likeliest:
        return stats.triang((likeliest[0] - low) / (high - low), low, high - low)
    return stats.uniform(low, high - low)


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
            given = elastic.elasticity
            if elastic.file:
                if not isinstance(given, dict | None):
                    raise InputError("beside a file, elasticity can only be a table by class")
                given = (given or {}) | _by_pair(context, elastic.file, "elasticity")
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
    if section.public_trips is not None:
        given["public_trips"] = context.demand(section.public_trips, section.matrix, Key())
    if section.costs is not None:
        skim = context.file.file(section.costs)
        given["costs"] = read_skim(skim, context.network, context.reading.log, section.cost_matrix)
    if isinstance(section.fare, str):
        given["fare"] = _by_pair(context, section.fare, "fare")
    return Modes(**given)


def _user_class(context: Context, section: ClassSection) -> UserClass:
    given = section.arguments(UserClass)
    network, files, stated = context.network, section.demand, context.scenario.network
    if _takes_networks_files(context.scenario, section):
        files = stated.demand or (
            stated.path
            if context.file.file(stated.path).is_dir()
            else str(Path(stated.path).parent)
        )
    if files is not None:
        given["demand"] = context.demand(files, section.matrix, Key(user_class=section.name))
    if section.links is not None or section.banned is not None:
        banned = set(map(network.link, section.banned or ()))
        allowed = map(network.link, network.link_ids if section.links is None else section.links)
        given["links"] = [a for a in allowed if a not in banned]
    return UserClass(**given)


def _by_pair(context: Context, name: str, field: str) -> dict[Any, float]:
    """From a file by pair, and perhaps by class. A fare may be by period too."""
    reading = context.reading
    table = read_table(context.file.file(name), reading, "demand", holding(reading, field))
    reading.log.ledgers.append((field, table.ledger))
    pairs = list(zip(table.ids("origin"), table.ids("destination"), strict=True))
    found: dict[Any, float] = {}
    for key, block in blocks(table, field, ["class", "period"]):
        period = None if field == "fare" else key.period
        if unknown := reading.log.labels.unknown(key) or key.case or period:
            table.fail(block.rows[0], f"no {field} can be for {unknown}")
        money = field == "fare" and context.scenario.units and context.scenario.units.money
        if block.unit and block.unit.casefold() != (money or "").casefold():
            raise InputError(f"{table.source}: a {field} cannot be in {block.unit}")
        for row, value in zip(block.rows.tolist(), block.numbers().tolist(), strict=True):
            if found.setdefault((*filter(None, key), *pairs[row]), value) != value:
                table.refuse_repeat(row, pairs, f"the pair {pairs[row]}")
    return found
