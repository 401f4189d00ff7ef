"""From a scenario file to a study. A scenario is data, and never runs code."""

from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

from tollset.errors import InputError, listing
from tollset.io.detect import read_network
from tollset.io.link_values import read_link_table
from tollset.io.options import Reading
from tollset.io.scenario import ScenarioFile, read_scenario
from tollset.io.schema import Goal, Scenario
from tollset.io.table import Table
from tollset.models import goals, objectives, policies
from tollset.models.base import link_ids
from tollset.network.network import Network
from tollset.results.result import StrPath
from tollset.settings import Settings
from tollset.solvers.choice import Solver
from tollset.study import Study

PLACES = {"links", "cordon", "file"}
# The keys that each type of goal takes, besides its name and a place.
GOAL_KEYS = {
    "capacity": {"limit", "volume_capacity_ratio", "weight"},
    "floor": {"limit", "weight"},
    "target": {"limit", "weight"},
    "total": {"limit", "weight"},
    "travel_time": {"limit", "weight"},
    "emissions": {"limit", "weight", "per_length", "per_time"},
    "system_optimum": set(),
}


def read_study(path: StrPath) -> Study:
    """The study that a scenario file describes. Its `solve` defaults to the file's settings."""
    return build_study(*read_scenario(Path(path)))


def scenario_network(scenario: Scenario, file: ScenarioFile) -> Network:
    options = scenario.network.model_dump(exclude_unset=True)
    options |= {
        key: file.file(options[key]) for key in ("path", "demand", "nodes") if key in options
    }
    with file.blaming("network"):
        return read_network(options.pop("path"), **options)


def build_study(scenario: Scenario, file: ScenarioFile, network: Network | None = None) -> Study:
    builder = _Builder(scenario, file, Study(network or scenario_network(scenario, file)))
    for number, goal in enumerate(scenario.goals):
        with file.blaming("goals", number):
            builder.add_goal(number, goal)
    builder.add_policy()
    study = builder.study
    with file.blaming("solver"):
        study._defaults = builder.settings()
    if notes := [*file.notes, *builder.reading.notes]:
        noted = replace(study.network, notes=(*study.network.notes, *notes))
        study._travel_on(replace(study.model.travel, network=noted))
    return study


class _Builder:
    def __init__(self, scenario: Scenario, file: ScenarioFile, study: Study) -> None:
        self.scenario, self.file, self.study, self.model = scenario, file, study, study.model
        section = scenario.network
        self.reading = Reading(
            columns=section.columns, encoding=section.encoding, decimal=section.decimal
        )

    def _table(self, name: str) -> tuple[list[Hashable], Table]:
        return read_link_table(self.file.file(name), self.study.network, self.reading)

    def _values(self, name: str, field: str, signed: bool = False) -> dict[Hashable, float]:
        links, table = self._table(name)
        return dict(zip(links, table.numbers(field, signed=signed).tolist(), strict=True))

    def add_goal(self, number: int, goal: Goal) -> None:
        given, m = goal.model_fields_set - {"type", "name"}, self.model
        for key in sorted(given - PLACES - GOAL_KEYS[goal.type]):
            raise InputError(
                f"{self.file.where('goals', number, key)}: a {goal.type} goal takes no {key}"
            )
        for rivals in PLACES, {"limit", "volume_capacity_ratio"}:
            if len(given & rivals) > 1:
                raise InputError(f"give only one of {listing(sorted(given & rivals))}")
        links, table = self._table(goal.file) if goal.file is not None else (None, None)
        if goal.links is not None:
            with self.file.blaming("goals", number, "links"):
                links = link_ids(m, goal.links)
        if goal.cordon is not None:
            with self.file.blaming("goals", number, "cordon"):
                links = link_ids(m, self.study.network.links_into(goal.cordon))
        component = self._component(goal, links, table)

        types = [other.type for other in self.scenario.goals if other.name is None]
        name = goal.name or (
            goal.type if types.count(goal.type) == 1 else f"{goal.type}_{number + 1}"
        )
        if m.goals.component(name) is not None:
            raise InputError(f"there is already a goal named '{name}'")
        # Pyomo keeps names such as "active" for itself.
        m.goals.add_component(f"{name}_goal" if hasattr(m.goals, name) else name, component)
        m.weight.set_value(component, goal.weight or 1, expand=False)
        if table is not None and table.has("weight") and component.is_indexed():
            weights = table.numbers("weight", 1) * (goal.weight or 1)
            table.refuse(weights == 0, "a weight must be positive")
            for link, weight in zip(links or (), weights.tolist(), strict=True):
                m.weight[component[link]] = weight

    def _component(self, goal: Goal, links: Any, table: Table | None) -> Any:
        m, limit = self.model, goal.limit
        if goal.type == "system_optimum":
            return goals.system_optimum(m, links)
        per_link = {"capacity": goals.capacity, "floor": goals.floor, "target": goals.target}
        field = "flow" if goal.type == "target" else "limit"
        if goal.type in per_link and table is not None:
            if limit is None and goal.volume_capacity_ratio is None:
                return per_link[goal.type](
                    m, dict(zip(links, table.numbers(field).tolist(), strict=True))
                )
            if table.has(field):
                raise InputError(f"{table.source} has limits of its own: give them in one place")
        if goal.volume_capacity_ratio is not None:
            return goals.volume_capacity(m, goal.volume_capacity_ratio, links)
        if limit is None:
            raise InputError(f"a {goal.type} goal needs a limit")
        if goal.type in per_link:
            return per_link[goal.type](m, limit, links)
        if goal.type == "emissions":
            return goals.emissions(m, limit, goal.per_length or 0, goal.per_time or 0, links)
        if links is None:
            raise InputError(f"a {goal.type} goal needs links, a cordon or a file")
        if goal.type == "total" and table is not None:
            links = dict(
                zip(links, table.numbers("coefficient", 1, signed=True).tolist(), strict=True)
            )
        return (goals.total if goal.type == "total" else goals.travel_time)(m, links, limit)

    def add_policy(self) -> None:
        tolls, m, blaming = self.scenario.tolls, self.model, self.file.blaming
        if tolls.links is not None:
            with blaming("tolls", "links"):
                m.policy.links = policies.tollable(m, tolls.links)
        if tolls.min is not None:
            m.policy.min = policies.bounds(m, lower=tolls.min, links=tolls.links)
        if tolls.max is not None:
            m.policy.max = policies.bounds(m, upper=tolls.max, links=tolls.links)
        for number, group in enumerate(tolls.equal, 1):
            with blaming("tolls", "equal"):
                m.policy.add_component(f"equal_{number}", policies.equal(m, group))
        if tolls.revenue is not None:
            m.policy.revenue = policies.revenue(m, tolls.revenue, tolls.revenue)
        if tolls.min_revenue is not None:
            m.policy.min_revenue = policies.revenue(m, lower=tolls.min_revenue)
        if tolls.max_revenue is not None:
            m.policy.max_revenue = policies.revenue(m, upper=tolls.max_revenue)
        if tolls.max_cost_increase is not None:
            m.policy.max_cost_increase = policies.cost_increase(m, tolls.max_cost_increase)

    def _objectives(self) -> list[Any] | None:
        tolls = self.scenario.tolls
        names: list[str] = list(tolls.objective or [])
        own: dict[str, Any] = {}
        for key, name in ("existing", "nearest"), ("booth_costs", "min_booths"):
            with self.file.blaming("tolls", key):
                if (path := getattr(tolls, key)) is None:
                    if name == "nearest" and name in names:
                        raise InputError("the objective nearest needs a file of existing tolls")
                elif name not in names:
                    raise InputError(f"{key} has no effect unless an objective is {name}")
                elif name == "nearest":
                    own[name] = objectives.nearest(self._values(path, "toll", signed=True))
                else:
                    own[name] = objectives.booth_cost(self._values(path, "cost"))
        return None if tolls.objective is None else [own.get(name, name) for name in names]

    def settings(self) -> Settings:
        tolls, solver = self.scenario.tolls, self.scenario.solver

        def chosen(name: str | None, options: dict[str, Any]) -> Solver | None:
            return Solver(name or solver.name or "highs", options) if name or options else None

        return Settings(
            objective=self._objectives(),
            solver=chosen(solver.name, solver.options),
            toll_solver=chosen(solver.toll_solver, solver.toll_options),
            master=solver.master,
            gap=solver.gap,
            time_limit=solver.time_limit,
            free_tolls=tolls.free,
            cuts=tolls.cuts,
        )
