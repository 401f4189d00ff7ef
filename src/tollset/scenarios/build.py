"""The study or the appraisal that a file describes, with a modeller's `--block` files."""

import os
import runpy
import traceback
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from tollset.appraisal import Appraisal, appraise
from tollset.errors import InputError
from tollset.fitting import FittedDemand
from tollset.io.counts import read_counts
from tollset.io.search import with_record
from tollset.models import junctions, leader
from tollset.models.arguments import link_ids
from tollset.models.base import Model, attach, name_of, periods_of
from tollset.network.network import Network
from tollset.network.supernetwork.travellers import Period
from tollset.result import Result, StrPath, load_result
from tollset.scenarios.blocks import add_goal, add_policy, add_today, toll_objectives
from tollset.scenarios.file import (
    AppraisalFile,
    NetworkSection,
    Scenario,
    ScenarioFile,
    read_scenario,
    read_sections,
    require_harmless,
)
from tollset.scenarios.travellers import (
    Context,
    labels_of,
    periods_and_cases,
    scenario_day,
    study_options,
    with_selections,
)
from tollset.solvers.backends.factory import Solver
from tollset.solvers.settings import Settings
from tollset.study import Study, with_defaults
from tollset.tables.options import Reading
from tollset.tables.text import require_file
from tollset.typed import typed

# A variant can change these keys, each an argument of `Study.variant`, and none of the others.
CHANGES = {name: name for name in ("periods", "classes", "modes", "areas", "trip_cap")}
CHANGES["road"] = "toll_road"
OF_THE_BASE = (
    *("time_choice", "cases", "draws", "elastic", "route_choice", "units", "counts"),
    *("demand", "demand_factor", "today", "by_class"),
)
# A fault in the travellers is blamed on the first of these sections that the file has.
TRAVELLERS = (
    "time_choice",
    "periods",
    "cases",
    "draws",
    "classes",
    "modes",
    *OF_THE_BASE[3:6],
    "areas",
)


def run_block(path: Path, model: Any) -> None:
    require_file(path)
    try:
        extend = runpy.run_path(str(path)).get("extend")
        if callable(extend):
            extend(model)
    except Exception as error:
        # The modeller's own code may raise anything.
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None) or 1
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {error}") from error
    if not callable(extend):
        raise InputError(f"{path}: the file defines no function extend(model)")


@typed
def read_study(path: StrPath, *, trust: bool = False) -> Study:
    """The study that a scenario file describes. Its `solve` defaults to the file's settings.

    Args:
        path: a TOML file, as the manual's page on scenarios describes.
        trust: whether it may name any solver and options, which can run programs and write files.

    >>> study = tollset.read_study("town/scenario.toml")  # doctest: +SKIP
    """
    study, observed = read_observed(Path(path), trust)
    return observed.fitted(study).study if observed.counts and observed.fit else study


class Observed(NamedTuple):
    """A scenario's counts, and what is to be done with them."""

    counts: Any
    reading: Reading
    screenlines: Mapping[str, Any] = {}
    fit: bool = True
    max_change: float | None = None

    def fitted(self, study: Study) -> FittedDemand:
        return study.fit_demand(self.counts, self.max_change, self.screenlines)


def read_observed(path: Path, trust: bool) -> tuple[Study, Observed]:
    """The study with its trips as they were read, and its counts."""
    scenario, file = read_scenario(path)
    own = scenario.solver
    stages = ("name", "options"), ("toll_solver", "toll_options")
    for name, options in () if trust else stages:
        chosen = getattr(own, name) or own.name or "highs"
        for key, settings in (name, {}), (options, getattr(own, options)):
            with file.blaming("solver", key):
                require_harmless(chosen, settings)
    return build_study(scenario, file, trust)


def build_study(
    scenario: Scenario, file: ScenarioFile, trust: bool = False
) -> tuple[Study, Observed]:
    study, context = _variant(scenario, file, trust) if scenario.base else _study(scenario, file)
    scenario, reading = context.scenario, context.reading
    add_today(study.model, context)
    _edit_costs(study.model, context)
    for number in range(len(scenario.goals)):
        with file.blaming("goals", number):
            add_goal(study.model, context, number)
    add_policy(study.model, context)
    with file.blaming("solver"):
        study = with_defaults(study, _settings(context))
    reading.log.notes[:0] = file.notes
    if (noted := with_record(study.network, reading.log)) is not study.network:
        attach(study.model, replace(study.model.supernetwork, network=noted))
    with file.blaming("counts"):
        return study, _observed(study, context)


def _context(scenario: Scenario, file: ScenarioFile, network: Network, named: Scenario) -> Context:
    """`named` has the classes, periods and cases that its tables may be labelled with."""
    reading = _reading(scenario.network)
    reading.log.labels = labels_of(named)
    reading.log.sharing = [own.name for own in named.classes if own.share is not None]
    return Context(with_selections(scenario, network, file), file, network, reading)


def _study(scenario: Scenario, file: ScenarioFile) -> tuple[Study, Context]:
    network, periods = scenario_day(scenario, file)
    context = _context(scenario, file, network, scenario)
    parts = periods_and_cases(context, periods)
    with file.blaming(
        next((key for key in TRAVELLERS if key in scenario.model_fields_set), "tolls")
    ):
        study = Study(network, **study_options(context), **parts)
    if scenario.network.demand_factor != 1:
        study.change_demand(scenario.network.demand_factor)
    return study, context


def _variant(scenario: Scenario, file: ScenarioFile, trust: bool) -> tuple[Study, Context]:
    """The sections that the file states replace those of its base."""
    sections: dict[Any, Any] = {(): scenario}
    sections |= {("network",): scenario.network, ("tolls",): scenario.tolls}
    stated = {key: keys for keys, own in sections.items() for key in own.model_fields_set}
    for key in (key for key in OF_THE_BASE if key in stated):
        raise InputError(f"{file.where(*stated[key], key)}: a variant has the {key} of its base")
    with file.blaming("base"):
        path = file.file(scenario.base or "")
        named = read_scenario(path := path / "scenario.toml" if path.is_dir() else path)[0]
        if named.base:
            raise InputError(f"{path} is a variant too: name its base, and state all changes")
        base = read_study(path, trust=trust)
        if named.periods and bool(scenario.network.path) != bool(scenario.periods):
            raise InputError(
                "with periods, a variant states both [network] and [[periods]], or neither"
            )
    network, periods = base.network, list[Period]()
    if scenario.network.path:
        network, periods = scenario_day(scenario, file, demand={})
    context = _context(scenario, file, network, named)
    options = study_options(context) | periods_and_cases(context, periods)
    changes = {name: options[name] for key, name in CHANGES.items() if key in stated}
    with file.blaming("base"):
        return base.variant(network, **changes), context


def _reading(section: NetworkSection) -> Reading:
    """For the tables beside the network's."""
    options = {"columns", "encoding", "decimal", "ignore"}
    return Reading(**section.model_dump(include=options, exclude_unset=True))


def _observed(study: Study, context: Context) -> Observed:
    reading = _reading(context.scenario.network)
    if (own := context.scenario.counts) is None:
        return Observed(None, reading)
    reading = replace(
        reading, columns={**reading.columns, **own.columns}, ignore=[*reading.ignore, *own.ignore]
    )
    if (own.file is None) == (own.column is None):
        raise InputError("counts need either a file or a column of the links")
    if own.column is not None and own.column not in study.network.details.link_columns:
        raise InputError(f"the links have no column '{own.column}'")
    source = own.column if own.file is None else context.file.file(own.file)
    lines = {name: link_ids(study.model, links) for name, links in own.screenlines.items()}
    counts = read_counts(source, study.model.supernetwork, replace(reading))
    return Observed(counts, reading, lines, own.fit, own.max_change)


def _edit_costs(m: Model, context: Context) -> None:
    scenario, blaming = context.scenario, context.file.blaming
    if scenario.junctions:
        with blaming("junctions"):
            junctions.give_way(m, **scenario.junctions.arguments(junctions.give_way))
    if scenario.modes and scenario.modes.times:
        with blaming("modes", "times"):
            for block in periods_of(m):
                for link, time in context.values(
                    scenario.modes.times, "time", name_of(block)
                ).items():
                    block.public_cost[link] = time
    for number, works in enumerate(scenario.investments):
        with blaming("investments", number):
            block = leader.investment(m, works.max, works.links, works.unit_cost, works.budget)
            m.actions.add_component(f"investment_{number + 1}", block)
    if roads := scenario.candidates:
        with blaming("candidates"):
            if len(links := link_ids(m, roads.links)) != len(roads.costs):
                raise InputError(f"there are {len(links)} links and {len(roads.costs)} costs")
            costs = dict(zip(links, roads.costs, strict=True))
            m.actions.candidates = leader.candidates(m, costs, roads.budget)
    for number, signal in enumerate(scenario.signals):
        with blaming("signals", number):
            m.actions.add_component(
                f"signal_{number + 1}", leader.signal(m, **signal.arguments(leader.signal))
            )


def _settings(context: Context) -> Settings:
    tolls, solver = context.scenario.tolls, context.scenario.solver

    def chosen(name: str | None, options: dict[str, Any]) -> Solver | None:
        return Solver(name or solver.name or "highs", options) if name or options else None

    worked_out = {
        "objective": toll_objectives(context),
        "solver": chosen(solver.name, solver.options),
        "toll_solver": chosen(solver.toll_solver, solver.toll_options),
        "free_tolls": tolls.free,
    }
    return Settings(**solver.arguments(Settings) | tolls.arguments(Settings) | worked_out)


def read_appraisal(path: Path, trust: bool) -> tuple[Appraisal, str | None]:
    """With its title. Each scenario that it names is solved once."""
    stated, file = read_sections(path, AppraisalFile)

    @cache
    def result(name: str) -> Result:
        own = file.file(name)
        if os.path.isfile(own / "state.npz"):
            return load_result(own)
        return read_study(own / "scenario.toml" if os.path.isdir(own) else own, trust=trust).solve()

    years: dict[int, Any] = {}
    for number, own in enumerate(stated.years):
        with file.blaming("years", number):
            if any(other.year == own.year for other in stated.years[:number]):
                raise InputError(f"the year {own.year} is given twice")
            if own.scheme is not None:
                years[own.year] = (
                    result(own.scheme)
                    if own.base is None
                    else (result(own.base), result(own.scheme))
                )
            elif own.base is not None or own.model_fields_set == {"year"}:
                raise InputError("a year needs a scheme, or else only its costs and prices")
    options = stated.arguments(appraise) | {"years": years}
    for key in "capital", "operating", "emission_price":
        if by_year := {y.year: getattr(y, key) for y in stated.years if key in y.model_fields_set}:
            if key in options:
                raise InputError(f"{file.where(key)}: give {key} here or in the years, not both")
            options[key] = by_year
    with file.blaming("years"):
        return appraise(**options), stated.title
