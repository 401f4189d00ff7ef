"""The study that a scenario describes."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from tollset.errors import InputError
from tollset.io.detect import with_record
from tollset.io.tables.options import Reading
from tollset.models import junctions, leader
from tollset.models.arguments import link_ids
from tollset.models.base import Model, attach
from tollset.models.sites import periods_of
from tollset.result import StrPath
from tollset.scenarios.context import Context
from tollset.scenarios.file import ScenarioFile, read_scenario
from tollset.scenarios.goals import add_goal
from tollset.scenarios.roads import periods_and_cases, scenario_day
from tollset.scenarios.schema import Scenario
from tollset.scenarios.selections import with_selections
from tollset.scenarios.solvers import require_harmless
from tollset.scenarios.tolls import add_policy, toll_objectives
from tollset.scenarios.travellers import study_options
from tollset.settings import Settings
from tollset.solvers.backends.factory import Solver
from tollset.study import Study, with_defaults
from tollset.typed import typed

TRAVELLERS = (
    "time_choice",
    "periods",
    "cases",
    "draws",
    "classes",
    "modes",
    "elastic",
    "route_choice",
    "units",
    "areas",
)


@typed
def read_study(path: StrPath, *, trust: bool = False) -> Study:
    """The study that a scenario file describes. Its `solve` defaults to the file's settings.

    Args:
        path: a TOML file, as the manual's page on scenarios describes.
        trust: whether it may name any solver and options, which can run programs and write files.

    >>> study = tollset.read_study("town/scenario.toml")  # doctest: +SKIP
    """
    scenario, file = read_scenario(Path(path))
    own = scenario.solver
    stages = ("name", "options"), ("toll_solver", "toll_options")
    for name, options in () if trust else stages:
        chosen = getattr(own, name) or own.name or "highs"
        for key, settings in (name, {}), (options, getattr(own, options)):
            with file.blaming("solver", key):
                require_harmless(chosen, settings)
    return build_study(scenario, file)


def build_study(scenario: Scenario, file: ScenarioFile) -> Study:
    section, (network, periods) = scenario.network, scenario_day(scenario, file)
    scenario = with_selections(scenario, network, file)
    reading = Reading(columns=section.columns, encoding=section.encoding, decimal=section.decimal)
    reading.periods = [period.name for period in periods]
    context = Context(scenario, file, network, reading)
    parts = periods_and_cases(context, periods)
    with file.blaming(
        next((name for name in TRAVELLERS if name in scenario.model_fields_set), "tolls")
    ):
        study = Study(network, **study_options(context), **parts)
    if section.demand_factor != 1:
        study.change_demand(section.demand_factor)

    _edit_costs(study.model, context)
    for number in range(len(scenario.goals)):
        with file.blaming("goals", number):
            add_goal(study.model, context, number)
    add_policy(study.model, context)
    with file.blaming("solver"):
        study = with_defaults(study, _settings(context))
    reading.notes[:0] = file.notes
    if (noted := with_record(study.network, reading)) is not study.network:
        attach(study.model, replace(study.model.supernetwork, network=noted))
    return study


def _edit_costs(m: Model, context: Context) -> None:
    scenario, blaming = context.scenario, context.file.blaming
    if scenario.junctions:
        with blaming("junctions"):
            junctions.give_way(m, **scenario.junctions.model_dump())
    if scenario.modes and scenario.modes.times:
        with blaming("modes", "times"):
            times = context.values(scenario.modes.times, "time")
            for block, (link, time) in product(periods_of(m), times.items()):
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
            m.actions.add_component(f"signal_{number + 1}", leader.signal(m, **signal.model_dump()))


def _settings(context: Context) -> Settings:
    tolls, solver = context.scenario.tolls, context.scenario.solver

    def chosen(name: str | None, options: dict[str, Any]) -> Solver | None:
        return Solver(name or solver.name or "highs", options) if name or options else None

    return Settings(
        objective=toll_objectives(context),
        solver=chosen(solver.name, solver.options),
        toll_solver=chosen(solver.toll_solver, solver.toll_options),
        master=solver.master,
        gap=solver.gap,
        time_limit=solver.time_limit,
        free_tolls=tolls.free,
        cuts=tolls.cuts,
        price_schedule=tolls.price_schedule,
        search=solver.search,
        starts=solver.starts,
    )
