"""The keys of a scenario file. docs/scenario.md explains each."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from tollset.network.supernetwork.travellers import MOST_CLASSES

Number = Annotated[float, Field(allow_inf_nan=False)]
Amount = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Lowered = BeforeValidator(lambda word: word.strip().casefold() if isinstance(word, str) else word)
Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
# A table in such a list stands for the links or nodes that it selects: see `selections.py`.
Links = Annotated[list[Any], BeforeValidator(lambda v: [v] if isinstance(v, dict) else v)]
Nodes = Annotated[
    list[Any], BeforeValidator(lambda v: [{"within": v}] if isinstance(v, str) else v)
]
Names = Annotated[list[str], Listed, Field(min_length=1)]
Rates = Amount | list[Number] | dict[str, Amount | list[Number]]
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


class NetworkSection(Section):
    path: str
    demand: str | None = None
    nodes: str | None = None
    demand_factor: Amount = 1
    toll_factor: Amount | None = None
    distance_factor: Amount | None = None
    through_zones: bool | None = None
    delay: Annotated[Literal["bpr", "conical", "akcelik", "polynomial"], Lowered] | None = None
    columns: dict[str, str] = {}
    defaults: dict[str, Amount] = {}
    length_unit: str | None = None
    speed_unit: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    matrix: str | None = None
    lookup: str | None = None
    drop_unknown_zones: bool = False
    drop_unreachable: bool = False
    format: str | None = None
    layer: str | None = None
    ignore: Annotated[list[str], Listed] = []
    uses: Annotated[list[str], Listed] | None = None
    capacity_per_lane: bool | None = None
    hours: Positive | None = None
    time_unit: str | None = None
    turns: str | None = None
    movements: str | None = None
    crs: Annotated[str, BeforeValidator(str)] | None = None
    period: str | None = None
    capacities: Annotated[Literal["hourly", "period"], Lowered] | None = None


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


class ClassSection(Section):
    name: str
    share: Amount | None = None
    demand: str | dict[str, str] | None = None
    matrix: str | None = None
    value_of_time: Positive = 1
    pce: Positive = 1
    links: Links | None = None
    banned: Links | None = None
    exempt: bool = False
    pays: Amount = 1
    spread: Amount = 0
    existing_tolls: str | None = None
    per_hour: Positive | None = None
    sigma: Amount | None = None
    count: Annotated[int, Field(ge=1, le=MOST_CLASSES)] = 3


class PeriodSection(Section):
    name: str
    hours: Positive = 1
    scale: Amount = 1
    demand: str | None = None
    matrix: str | None = None
    network: str | None = None
    closed: Links = []


class TimeChoiceSection(Section):
    theta: Amount | dict[str, Amount]


class CaseSection(Section):
    name: str
    probability: Amount
    scale: Positive = 1
    demand: str | None = None
    matrix: str | None = None
    network: str | None = None
    closed: Links = []
    value_of_time: Positive = 1
    elasticity: Amount = 1


class Distribution(Section):
    normal: Positive | None = None
    lognormal: Positive | None = None
    uniform: Annotated[list[Amount], Field(min_length=2, max_length=2)] | None = None
    triangular: Annotated[list[Amount], Field(min_length=3, max_length=3)] | None = None


class Draws(Section):
    count: int
    seed: int
    scale: Distribution | None = None
    value_of_time: Distribution | None = None
    elasticity: Distribution | None = None


class ModesSection(Section):
    theta: Positive
    constant: Number = 0
    links: Links | None = None
    time_factor: Amount = 1
    pce: Amount = 0
    value_of_time: Positive = 1
    times: str | None = None
    public_trips: str | dict[str, str] | None = None
    costs: str | None = None
    matrix: str | None = None
    cost_matrix: str | None = None


class ElasticSection(Section):
    function: Annotated[Literal["linear", "exponential", "constant"], Lowered]
    elasticity: Any = None
    file: str | None = None
    reference_cost: Positive | None = None


class RouteChoiceSection(Section):
    model: Annotated[Literal["wardrop", "logit"], Lowered] = "wardrop"
    theta: Positive | None = None
    routes: Annotated[Literal["all", "generated"], Lowered] | None = None


class JunctionsSection(Section):
    minor: Links | None = None
    period: Positive = 7
    capacity: Positive = 400


class Investment(Section):
    links: Links
    max: Positive
    unit_cost: Amount = 0
    budget: Amount | None = None


class Candidates(Section):
    links: Links
    costs: list[Amount]
    budget: Amount | None = None


class Signal(Section):
    phases: list[Links]
    min_green: Positive = 0.1
    lost: Amount = 0
    cycle: Amount = 0


class UnitsSection(Section):
    time: str = "min"
    length: str | None = None
    money: str | None = None
    per_hour: Positive | None = None


class Area(Section):
    name: str
    links: Links | None = None
    nodes: Nodes | None = None


class TodaysToll(Section):
    toll: Number | None = None
    links: Links | None = None
    cordon: Nodes | None = None
    file: str | None = None
    of: str | None = None
    period: Names | None = None


class GivenToll(TodaysToll):
    name: str | None = None


class CountsSection(Section):
    file: str | None = None
    column: str | None = None
    screenlines: dict[str, Links] = {}
    fit: bool = True
    max_change: Positive | None = None


class TollsSection(Section):
    given: list[GivenToll] = []
    today: list[TodaysToll] = []
    at_most: Annotated[int, Field(ge=0)] | None = None
    steps: list[Number] | None = None
    per_length: bool = False
    least_charge: Amount | None = None
    most_charge: Amount | None = None
    trip_cap: Positive | None = None
    road: Links | None = None
    periods: Names | None = None
    flat: bool | list[Names] = False
    objective: Annotated[list[Annotated[ObjectiveName, Lowered]], Listed] | None = None
    min: Number | None = None
    max: Number | None = None
    links: Links | None = None
    equal: list[Links] = []
    revenue: Number | None = None
    min_revenue: Number | None = None
    max_revenue: Number | None = None
    max_cost_increase: Number | None = None
    existing: str | None = None
    booth_costs: str | None = None
    free: bool = False
    by_class: bool = False
    balanced: bool = False
    cordons: list[Nodes] = []
    price_schedule: Amount = 0
    cuts: Annotated[Literal["routes", "aggregate"], Lowered] = "routes"


class SolverSection(Section):
    name: str | None = None
    options: dict[str, Any] = {}
    toll_solver: str | None = None
    toll_options: dict[str, Any] = {}
    master: Annotated[Literal["auto", "native", "pyomo"], Lowered] = "auto"
    gap: Positive = 1e-8
    search: bool = True
    starts: Annotated[int, Field(ge=1)] = 4
    time_limit: Positive | None = None


class Scenario(Section):
    format_version: Literal[1, 2, 3, 4] = 4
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
    year: int
    base: str | None = None
    scheme: str | None = None
    capital: Number = 0


class AppraisalFile(Section):
    format_version: Literal[3, 4] = 4
    title: str | None = None
    times_a_year: Positive
    discount: Amount
    collection: Amount = 0
    rates: Rates | None = None
    emission_price: Amount = 0
    years: Annotated[list[Year], Field(min_length=1)]
