"""A scenario's [network], and what its [[periods]], [[cases]] and [draws] make of that."""

from dataclasses import replace
from math import exp
from typing import Any

from tollset.errors import InputError
from tollset.io.day import read_periods
from tollset.io.detect import BESIDE, read_network
from tollset.network.network import Network
from tollset.network.supernetwork.cases import FACTORS, Case
from tollset.network.supernetwork.travellers import Period, TimeChoice
from tollset.scenarios.context import Context
from tollset.scenarios.file import ScenarioFile
from tollset.scenarios.schema import Distribution, OwnFiles, Scenario


def _options(scenario: Scenario, file: ScenarioFile) -> dict[str, Any]:
    options = scenario.network.model_dump(exclude_unset=True, exclude={"demand_factor"})
    return options | {key: file.file(options[key]) for key in ("path", *BESIDE) if key in options}


def scenario_day(
    scenario: Scenario, file: ScenarioFile, **overruled: Any
) -> tuple[Network, list[Period]]:
    """The network, and the periods with what its own files say of them."""
    options = _options(scenario, file) | overruled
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
            own = _own_files(context, section, section.name)
            periods.append(replace(period, closed=[*period.closed, *section.closed], **own))
    for number, case in enumerate(scenario.cases):
        with blaming("cases", number):
            own = _own_files(context, case, None)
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


def _own_files(context: Context, section: OwnFiles, period: str | None) -> dict[str, Any]:
    found = {}
    if section.demand is not None:
        found["demand"] = context.demand(section.demand, section.matrix, period)
    elif section.matrix is not None:
        raise InputError("matrix has no effect without demand")
    if section.network is not None:
        options = _options(context.scenario, context.file)
        options["demand"] = {}
        for key in "path", "capacities", "matrix", "lookup":
            options.pop(key, None)
        roads = read_network(context.file.file(section.network), **options)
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
