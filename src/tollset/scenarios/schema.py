"""The keys of a scenario file. docs/scenario.md explains each.

An option of the Python interface is declared there. Its section adds only what differs in a file.
"""

from collections.abc import Callable
from inspect import signature
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model

from tollset.appraisal import Year as YearNumber, appraise
from tollset.io.detect import Capacities
from tollset.models.junctions import give_way
from tollset.models.leader import signal
from tollset.models.policies import mean_loss
from tollset.network.supernetwork.cases import Case
from tollset.network.supernetwork.travellers import (
    Elastic,
    Modes,
    Period,
    RouteChoice,
    TimeChoice,
    UserClass,
)
from tollset.network.units import Units
from tollset.solvers.settings import Settings
from tollset.study import Study
from tollset.tables.options import Reading
from tollset.typed import Amount, Count, Finite, Listed, Lowered, Positive, lenient

# A table in such a list stands for the links or nodes that it selects: see `context.py`.
Links = Annotated[list[Any], BeforeValidator(lambda v: [v] if isinstance(v, dict) else v)]
Nodes = Annotated[
    list[Any], BeforeValidator(lambda v: [{"within": v}] if isinstance(v, str) else v)
]
Names = Annotated[list[str], Listed, Field(min_length=1)]
Rates = Amount | list[Finite] | dict[str, Amount | list[Finite]]
ObjectiveName = Literal[
    "min_revenue",
    "max_revenue",
    "min_max_toll",
    "min_booths",
    "marginal_cost",
    "multipliers",
    "nearest",
    "min_total_cost",
    "max_welfare",
    "min_goal_violation",
    "max_operator_revenue",
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    def arguments(self, call: Callable[..., Any]) -> dict[str, Any]:
        """The keys that the file states, of those that the call takes."""
        return {
            key: getattr(self, key) for key in self.model_fields_set & {*signature(call).parameters}
        }


def options_of(*calls: Callable[..., Any], only: str = "") -> Any:
    """A section with the parameters of these calls as keys, or `only` with some of them."""
    keys: dict[str, Any] = {
        name: (lenient(p.annotation), ... if p.default is p.empty else p.default)
        for call in calls
        for name, p in signature(call).parameters.items()
        if name in only.split() or (not only and name != "self")
    }
    return create_model("Options", __base__=Section, **keys)


class NetworkSection(options_of(Reading)):
    path: str
    demand: str | None = None
    nodes: str | None = None
    turns: str | None = None
    crs: str | int | None = None
    demand_factor: Amount = 1
    capacities: Capacities | None = None


class Goal(Section):
    type: Annotated[
        Literal[
            "capacity",
            "floor",
            "total",
            "target",
            "system_optimum",
            "emissions",
            "travel_time",
            "public_ratio",
        ],
        Lowered,
    ]
    name: str | None = None
    links: Links | None = None
    cordon: Nodes | None = None
    file: str | None = None
    limit: Amount | None = None
    volume_capacity_ratio: Amount | None = None
    per_length: Amount | None = None
    per_time: Amount | None = None
    rates: Rates | None = None
    weight: Positive | None = None
    ratio: Amount | None = None
    of: str | None = None
    pair: Annotated[list[Any], Field(min_length=2, max_length=2)] | None = None
    queue: bool = False
    period: Names | None = None


class ClassSection(options_of(UserClass, UserClass.lognormal)):
    demand: str | dict[str, str] | None = None
    matrix: str | None = None
    links: Links | None = None
    banned: Links | None = None
    existing_tolls: str | None = None
    sigma: Amount | None = None


class OwnFiles(Section):
    """Of a period or a case."""

    demand: str | None = None
    matrix: str | None = None
    network: str | None = None
    closed: Links = []


class PeriodSection(OwnFiles, options_of(Period)): ...


class CaseSection(OwnFiles, options_of(Case)): ...


class TimeChoiceSection(options_of(TimeChoice)): ...


class UnitsSection(options_of(Units)): ...


class Distribution(Section):
    normal: Positive | None = None
    lognormal: Positive | None = None
    uniform: Annotated[list[Amount], Field(min_length=2, max_length=2)] | None = None
    triangular: Annotated[list[Amount], Field(min_length=3, max_length=3)] | None = None


class Draws(options_of(Case.draw, only="count seed")):
    scale: Distribution | None = None
    value_of_time: Distribution | None = None
    elasticity: Distribution | None = None


class ModesSection(options_of(Modes)):
    links: Links | None = None
    times: str | None = None
    public_trips: str | dict[str, str] | None = None
    costs: str | None = None
    matrix: str | None = None
    cost_matrix: str | None = None
    fare: Amount | str = 0


class ElasticSection(options_of(Elastic)):
    elasticity: Any = None
    file: str | None = None
    reference_cost: Positive | None = None


class RouteChoiceSection(options_of(RouteChoice)):
    model: Annotated[Literal["wardrop", "logit"], Lowered] = "wardrop"


class JunctionsSection(options_of(give_way, only="period capacity")):
    minor: Links | None = None


class Investment(Section):
    links: Links
    max: Positive
    unit_cost: Amount = 0
    budget: Amount | None = None


class Candidates(Section):
    links: Links
    costs: list[Amount]
    budget: Amount | None = None


class Signal(options_of(signal, only="min_green lost cycle")):
    phases: list[Links]


class Area(Section):
    name: str
    links: Links | None = None
    nodes: Nodes | None = None


class TodaysToll(Section):
    toll: Finite | None = None
    links: Links | None = None
    cordon: Nodes | None = None
    file: str | None = None
    of: str | None = None
    period: Names | None = None


class GivenToll(TodaysToll):
    name: str | None = None


class MeanLoss(options_of(mean_loss, only="of")):
    amount: Finite
    zones: list[Any] | None = None


class CountsSection(options_of(Study.fit_demand, only="max_change")):
    file: str | None = None
    column: str | None = None
    screenlines: dict[str, Links] = {}
    fit: bool = True


class TollsSection(options_of(Settings, Study, only="price_schedule cuts trip_cap")):
    given: list[GivenToll] = []
    today: list[TodaysToll] = []
    at_most: Count | None = None
    steps: list[Finite] | None = None
    per_length: bool = False
    least_charge: Amount | None = None
    most_charge: Amount | None = None
    road: Links | None = None
    periods: Names | None = None
    flat: bool | list[Names] = False
    objective: Annotated[list[Annotated[ObjectiveName, Lowered]], Listed] | None = None
    min: Finite | None = None
    max: Finite | None = None
    links: Links | None = None
    equal: list[Links] = []
    revenue: Finite | None = None
    min_revenue: Finite | None = None
    max_revenue: Finite | None = None
    max_cost_increase: Finite | None = None
    mean_loss: list[MeanLoss] = []
    existing: str | None = None
    booth_costs: str | None = None
    free: bool = False
    by_class: bool = False
    balanced: bool = False
    cordons: list[Nodes] = []


class SolverSection(options_of(Settings, only="master gap search starts time_limit")):
    name: str | None = None
    options: dict[str, Any] = {}
    toll_solver: str | None = None
    toll_options: dict[str, Any] = {}


class Scenario(Section):
    format_version: Literal[1, 2, 3, 4] = 4
    base: str | None = None
    network: NetworkSection
    units: UnitsSection | None = None
    areas: list[Area] = []
    classes: list[ClassSection] = []
    periods: list[PeriodSection] = []
    time_choice: TimeChoiceSection | None = None
    cases: list[CaseSection] = []
    draws: Draws | None = None
    modes: ModesSection | None = None
    elastic: ElasticSection | None = None
    route_choice: RouteChoiceSection = Field(default_factory=RouteChoiceSection)
    junctions: JunctionsSection | None = None
    investments: list[Investment] = []
    candidates: Candidates | None = None
    signals: list[Signal] = []
    counts: CountsSection | None = None
    goals: list[Goal] = []
    tolls: TollsSection = Field(default_factory=TollsSection)
    solver: SolverSection = Field(default_factory=SolverSection)


class Year(Section):
    year: YearNumber
    base: str | None = None
    scheme: str | None = None
    capital: Finite = 0
    operating: Finite | None = None
    emission_price: Amount | None = None


class AppraisalFile(
    options_of(appraise, only="times_a_year discount collection until value_growth")
):
    format_version: Literal[3, 4] = 4
    title: str | None = None
    rates: Rates | None = None
    operating: Finite = 0
    emission_price: Amount = 0
    years: Annotated[list[Year], Field(min_length=1)]
