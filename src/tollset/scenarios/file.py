"""The keys of a scenario file, and the line on which anything is wrong with one.

An option of the Python interface is declared there. Its section adds only what differs in a file.

A file may name only listed solvers and options. Others could run programs or write files.
"""

import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from tollset.appraisal import Year as YearNumber, appraise
from tollset.errors import InputError, listing, suggestion
from tollset.io.detect import Capacities
from tollset.io.formats.content import recognised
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
from tollset.tables.text import read_bytes, read_text
from tollset.typed import Amount, Count, Finite, Listed, Lowered, Positive, explained, lenient

# A table in such a list stands for the links or nodes that it selects: see `travellers.py`.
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
    columns: dict[str, str] = {}
    ignore: Annotated[list[str], Listed] = []
    screenlines: dict[str, Links] = {}
    fit: bool = True


class TollsSection(options_of(Settings, Study, only="price_schedule cuts trip_cap")):
    given: list[GivenToll] = []
    today: list[TodaysToll] = []
    at_most: Count | None = None
    candidates: dict[str, Links] = {}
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


# Tolerances, limits and choices of method, as patterns. Letter case does not matter.
HARMLESS = {
    "highs": r"\w+_(tolerance|gap|limit|strategy)|presolve|solver|parallel|threads|random_seed|"
    r"run_crossover|output_flag|log_to_console|mip_(max_\w+|heuristic_effort|detect_symmetry)|"
    r"(small|large)_matrix_value|infinite_(cost|bound)|objective_(bound|target)",
    "ipopt": r"(\w+_)?tol|(max|acceptable)_iter|max_(cpu|wall)_time|max_soc|mu_\w+|print_level|sb|"
    r"bound_(relax_factor|push|frac)|nlp_scaling_\w+|obj_scaling_factor|hessian_approximation|"
    r"limited_memory_\w+|linear_solver|mumps_\w+|honor_original_bounds|warm_start_\w+|"
    r"mehrotra_algorithm|expect_infeasible_problem|fixed_variable_treatment",
    "gurobi": r"\w+tol|\w+limit|mipgap(abs)?|method|nodemethod|threads|presolve|crossover|seed|"
    r"cuts|numericfocus|mipfocus|integralityfocus|heuristics|scaleflag|outputflag|"
    r"logtoconsole|nonconvex|barhomogeneous|dualreductions|symmetry|aggregate|cutoff",
    "xpress": r"\w+tol|\w+stop|\w+limit|max(time|node|mipsol)|threads|presolve|crossover|scaling|"
    r"defaultalg|randomseed|outputlog|cutstrategy|heur(emphasis|strategy)",
    "scip": r"(limits|numerics|randomization)/\w+|display/verblevel|lp/(threads|\w+algorithm)|"
    r"(presolving|separating|propagating)/max\w+|parallel/maxnthreads",
    "glpk": r"tmlim|memlim|mipgap|seed|(no)?(presol|scale|intopt|steep|relax)|primal|dual|simplex|"
    r"interior|exact|xcheck|cuts|gomory|mir|cover|clique|fpump|dfs|bfs|bestb|bestp",
    "cbc": r"\w+tolerance|ratio(gap)?|allow(ablegap)?|sec(onds)?|max(nodes|solutions|iterations)|"
    r"threads|presolve|preprocess|scaling|cuts|heuristics|random(cbc)?seed|log(level)?|cutoff",
    "cplex": r"(\w+[_. ])?tolerances[_. ]\w+|mip[_. ]limits[_. ]\w+|timelimit|threads|mipgap|"
    r"(lp|qp)method|emphasis[_. ]\w+|randomseed|preprocessing[_. ]presolve",
    "mosek": r"(msk_)?dpar(am)?[._]\w+|(msk_)?ipar(am)?[._](num_threads|optimizer|presolve_use)",
}
# Pyomo's further interfaces to the same solvers.
NAME = re.compile(rf"(?:appsi_|cy)?({'|'.join(HARMLESS)})(?:_direct|_persistent)?(?:_v2)?")
# A word or a number. On a solver's command line, anything else could be a further option.
SETTING = re.compile(r"[A-Za-z][\w-]*|[-+]?[\d.]+(e[-+]?\d+)?|", re.ASCII)
ADVICE = "If you trust the file, pass --trust, or trust=True to read_study"
# Tables whose keys are not ours, and so keep their letter case.
VERBATIM = (
    "options",
    "toll_options",
    "elasticity",
    "screenlines",
    "candidates",
    "public_trips",
    "demand",
    "theta",
    "rates",
    "times_a_year",
)
# A file of more bytes than this is no scenario.
LARGEST = 2**24
Kind = TypeVar("Kind", bound=BaseModel)


def require_harmless(name: str, options: Mapping[str, object]) -> None:
    if not (known := NAME.fullmatch(name.lower())):
        raise InputError(
            f"a scenario may name the solvers {listing(HARMLESS, 20)}, and not {name!r}. {ADVICE}"
        )
    for option, setting in options.items():
        if not re.fullmatch(HARMLESS[known[1]], option, re.ASCII | re.IGNORECASE):
            raise InputError(f"{name}'s option {option!r} is not known to be harmless. {ADVICE}")
        if not isinstance(setting, int | float) and not SETTING.fullmatch(str(setting)):
            raise InputError(f"{name}'s option {option} must be a number or a word. {ADVICE}")


@dataclass(frozen=True)
class ScenarioFile:
    path: Path
    text: str
    notes: list[str]

    def file(self, name: str) -> Path:
        """A path in the scenario, which may have been written on Windows."""
        if "\0" in name:
            raise InputError(f"{name!r} is no name of a file")
        return self.path.parent / os.path.expanduser(name.strip().replace("\\", "/"))

    def where(self, *keys: str | int) -> str:
        """The line of the key, or else of the nearest table that should hold it."""
        table: tuple[str | int, ...] = ()
        counts: dict[str, int] = {}
        best, depth = 1, 0
        for number, line in enumerate(self.text.split("\n"), 1):
            if heading := re.fullmatch(r"\s*(\[\[?)\s*([A-Za-z_][\w.]*)\s*\]\]?\s*(#.*)?", line):
                table = here = tuple(heading[2].casefold().split("."))
                if heading[1] == "[[":
                    counts[heading[2]] = counts.get(heading[2], -1) + 1
                    table = here = (*table, counts[heading[2]])
            elif key := re.match(r"""\s*["']?([\w. -]+?)["']?\s*=""", line):
                here = (*table, *key[1].casefold().split("."))
            else:
                continue
            if min(len(here), len(keys)) > depth and here[: len(keys)] == keys[: len(here)]:
                best, depth = number, len(here)
        return f"{self.path}, line {best}"

    @contextmanager
    def blaming(self, *keys: str | int) -> Iterator[None]:
        """Errors that name no file of their own get the line of these keys."""
        try:
            yield
        except InputError as error:
            if re.match(r"[^:]*(:[\\/][^:]*)?, (line|row|feature) \d", str(error)):
                raise
            raise type(error)(f"{self.where(*keys)}: {error}") from error


def is_scenario(path: Path) -> bool:
    """By its ending, or else by its table [network]. Anything else may be a network."""
    if path.suffix.lower() == ".toml" or not os.path.exists(path):
        return True
    is_text = path.is_file() and recognised(path) == "csv" and path.stat().st_size < LARGEST
    table = rb"(?im)^\W{0,3}(\[\s*network\s*\]|network\s*(=|\.path))"
    return is_text and re.search(table, read_bytes(path).replace(b"\0", b"")) is not None


def read_scenario(path: Path) -> tuple[Scenario, ScenarioFile]:
    return read_sections(path, Scenario)


def read_sections(path: Path, kind: type[Kind]) -> tuple[Kind, ScenarioFile]:
    reading = Reading()
    file = ScenarioFile(path, read_text(path, reading), reading.log.notes)
    if len(file.text) > LARGEST:
        raise InputError(f"{path}: a scenario may have at most {LARGEST:,} characters")
    try:
        data = tomllib.loads(file.text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(_syntax_message(file, str(error))) from error
    data = _lowered(data, file, ())
    if kind is Scenario and "base" in data:
        # A variant may keep the network of its base.
        data = {"network": {"path": ""}} | data
    return validated(data, file, kind), file


def validated(data: dict[str, Any], file: ScenarioFile, kind: type[Kind]) -> Kind:
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the better thing to report.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        place, (keys, value, section) = faults[0]["loc"], _followed(data, kind, faults[0]["loc"])
        if faults[0]["type"] == "extra_forbidden":
            cause = f"unknown key '{place[-1]}': {suggestion(place[-1], section.model_fields)}"
        elif faults[0]["type"] == "missing":
            cause = f"'{place[-1]}' is missing"
        else:
            name = next(key for key in reversed(keys) if isinstance(key, str))
            cause = explained(name, value, [f for f in faults if f["loc"][: len(keys)] == keys])
        raise InputError(f"{file.where(*keys)}: {cause}") from error


def _syntax_message(file: ScenarioFile, error: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", error)
    lines = file.text.split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    hints = {
        "[“”‘’]": "use straight quotation marks",
        r"\\": "write paths with /",
        r"=\s*-?\d+[, ]\d": "write numbers with a decimal point and no separators",
        r"=\s*(True|TRUE|False|FALSE)": "write true and false in lower case",
    }
    hint = next((f"; {h}" for sign, h in hints.items() if re.search(sign, lines[number - 1])), "")
    return f"{file.path}, line {number}: not valid TOML: {error.split(' (at ')[0]}{hint}"


def _lowered(data: Any, file: ScenarioFile, keys: tuple[str | int, ...]) -> Any:
    if isinstance(data, list):
        return [_lowered(item, file, (*keys, i)) for i, item in enumerate(data)]
    if not isinstance(data, dict) or (keys and keys[-1] in VERBATIM):
        return data
    lowered = {k.casefold(): _lowered(v, file, (*keys, k.casefold())) for k, v in data.items()}
    if len(lowered) < len(data):
        raise InputError(f"{file.where(*keys)}: two keys differ only in letter case")
    return lowered


def _followed(
    value: Any, section: Any, place: tuple[str | int, ...]
) -> tuple[tuple[str | int, ...], Any, type[BaseModel]]:
    """The keys and the value that a fault lies in, and their section. A place may go on beyond."""
    depth, inner = 0, section
    while depth < len(place) and isinstance(inner, type) and issubclass(inner, BaseModel):
        if isinstance(key := place[depth], str):
            section = inner
            if key not in value:
                break
            inner = getattr(section.model_fields.get(key), "annotation", None)
            while get_args(inner):
                inner = get_args(inner)[0]
        value, depth = value[key], depth + 1
    return place[:depth], value, section
