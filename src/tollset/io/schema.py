"""The keys of a scenario file. docs/scenario.md explains each."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

Number = Annotated[float, Field(allow_inf_nan=False)]
Amount = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Lowered = BeforeValidator(lambda word: word.strip().casefold() if isinstance(word, str) else word)
Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Links = list[Any]
ObjectiveName = Literal[
    "min_revenue",
    "max_revenue",
    "min_max_toll",
    "min_booths",
    "marginal_cost",
    "multipliers",
    "nearest",
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class NetworkSection(Section):
    path: str
    demand: str | None = None
    nodes: str | None = None
    toll_factor: Amount | None = None
    distance_factor: Amount | None = None
    through_zones: bool | None = None
    delay: Annotated[Literal["bpr", "conical", "akcelik", "polynomial"], Lowered] = "bpr"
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


class Goal(Section):
    type: Annotated[
        Literal[
            "capacity", "floor", "total", "target", "system_optimum", "emissions", "travel_time"
        ],
        Lowered,
    ]
    name: str | None = None
    links: Links | None = None
    cordon: list[Any] | None = None
    file: str | None = None
    limit: Amount | None = None
    volume_capacity_ratio: Amount | None = None
    per_length: Amount | None = None
    per_time: Amount | None = None
    weight: Positive | None = None


class TollsSection(Section):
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
    cuts: Annotated[Literal["routes", "aggregate"], Lowered] = "routes"


class SolverSection(Section):
    name: str | None = None
    options: dict[str, Any] = {}
    toll_solver: str | None = None
    toll_options: dict[str, Any] = {}
    master: Annotated[Literal["auto", "native", "pyomo"], Lowered] = "auto"
    gap: Positive = 1e-8
    time_limit: Positive | None = None


class Scenario(Section):
    format_version: Literal[1] = 1
    network: NetworkSection
    goals: list[Goal] = []
    tolls: TollsSection = Field(default_factory=TollsSection)
    solver: SolverSection = Field(default_factory=SolverSection)
