"""Everything that a result shows or stores, and the status that follows from checked facts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from tollset.network.arrays import Flags, Floats, Ints, inner
from tollset.network.network import Network
from tollset.network.paths.routes import Routes
from tollset.network.sums import Sums
from tollset.network.supernetwork.cases import Case
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, Stop, note
from tollset.solvers.certify import sites
from tollset.solvers.entropy.split import RouteSplit, most_likely_split, reported_rows
from tollset.solvers.equilibrium.route_generation import missing_routes
from tollset.solvers.problem.compilation import Method
from tollset.solvers.problem.costs import Tolled, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, SideConstrainedEquilibrium, Start
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime import Record
from tollset.typed import require

Status = Literal["solved", "goals_adjusted", "tolls_insufficient", "not_converged"]
FIGURE_OF_METHOD = {"given_tolls": "given", "first_best_share": "leader"}


@dataclass(frozen=True)
class Facts:
    """What was shown of the tolls that are returned, and of the flows that they really produce.

    Attributes:
        finished: the drivers came to an end with tolls to offer.
        equilibrium: the flows are conserved, and are an equilibrium under the tolls.
        permitted: the tolls keep the policy.
        goals_met: the flows meet the goals, as adjusted.
        adjusted: some goals had to be moved.
        exhausted: the methods found no permitted tolls that do better.
        optimal: a bound shows that no permitted tolls do better by the objectives.
        impossible: a proof shows that no permitted tolls meet the goals.
    """

    finished: bool
    equilibrium: bool
    permitted: bool
    goals_met: bool
    adjusted: bool = False
    exhausted: bool = False
    optimal: bool = False
    impossible: bool = False

    @property
    def status(self) -> Status:
        if not (self.finished and self.equilibrium):
            return "not_converged"
        if self.goals_met and self.permitted:
            return "goals_adjusted" if self.adjusted else "solved"
        return "tolls_insufficient" if self.exhausted else "not_converged"

    @property
    def proven_optimal(self) -> bool:
        return self.optimal and self.permitted and self.status != "not_converged"

    @property
    def proven_insufficient(self) -> bool:
        return self.impossible and self.status == "tolls_insufficient"


@dataclass(frozen=True)
class Summary:
    """docs/formats.md explains each figure. `further` holds those that only some studies have."""

    status: Status
    beckmann: float | None
    total_cost: float
    revenue: float
    booths: int
    max_toll: float
    min_toll: float
    trips: float
    conservation: float
    relative_gap: float
    max_violation: float
    complementarity: float
    adjustment_norm: float = 0.0
    adjustment_lower_bound: float = 0.0
    toll_shortfall: float | None = 0.0
    objective_values: list[float] = field(default_factory=list)
    lower_bound: float | None = None
    upper_bound: float | None = None
    proven_optimal: bool = False
    local: bool = False
    blame: dict[str, float] = field(default_factory=dict)
    variables: dict[str, float | None] = field(default_factory=dict)
    solve_seconds: float = 0.0
    method: Method = "stages"
    notes: list[Note] = field(default_factory=list)
    further: dict[str, float | None] = field(default_factory=dict)

    def noting(self, *notes: Note) -> Self:
        return replace(self, notes=[*self.notes, *notes])

    def cut_short(self, reason: Stop) -> Self:
        """With no verdict, since the work that these figures are a part of was not finished."""
        return replace(
            self,
            status="not_converged",
            proven_optimal=False,
            blame={},
            notes=[
                *(n for n in self.notes if n.code == "input"),
                note("unfinished", reason=reason),
            ],
            further={k: v for k, v in self.further.items() if k != "proven_insufficient"},
        )

    def to_dict(self) -> dict[str, Any]:
        found = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "further"}
        coded = [{"code": own.code, **own.figures} for own in self.notes]
        return found | {"notes": list(map(str, self.notes)), "coded_notes": coded} | self.further

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Notes keep the words that they were stored with. Before format 3 they had no codes."""
        names, further = {f.name for f in fields(cls)}, dict(stored)
        texts = require("notes", further.pop("notes"), list[str])
        coded = further.pop("coded_notes", [{"code": "uncoded"}] * len(texts))
        notes = [
            Note(own["code"], {k: v for k, v in own.items() if k != "code"}, text)
            for own, text in zip(coded, texts, strict=True)
        ]
        # Before format 4 only the figures told how the tolls were found.
        told = (method for figure, method in FIGURE_OF_METHOD.items() if figure in further)
        further["method"] = require("method", further.get("method", next(told, "stages")), Method)
        known = {name: further.pop(name) for name in names & further.keys()}
        for figure in (f.name for f in fields(cls) if f.type in (float, int)):
            # A figure that was not finite is stored as null.
            require(figure, known.get(figure), float | None)
        return cls(**known, notes=notes, further=further)


# The figures of a summary that do not divide among periods.
OF_THE_DAY = "consumer_surplus", "welfare", "revenue_"


@dataclass(frozen=True, eq=False)
class Cases:
    """What is kept of the answers of all cases, in memory that hardly grows with their number.

    Attributes:
        base: the study's own supernetwork, which each case changes.
        totals: each case's figures: for the whole, and then for each period.
        sites: the expectation of their tables of sites.
        binding, values: for each goal, the case that has least room under it, and its value there.
        kept: some whole answers, by number. The others are solved again when they are asked for.
    """

    base: Supernetwork
    cases: list[Case]
    summaries: list[Summary]
    totals: list[list[dict[str, float]]]
    sites: Sums
    binding: Ints
    values: Floats
    kept: "dict[int, Answer]"

    @property
    def names(self) -> list[str]:
        return [case.name for case in self.cases]

    @property
    def probability(self) -> Floats:
        return np.array([case.probability for case in self.cases])

    def totals_in(self, period: int | None) -> list[dict[str, float]]:
        return [own[0 if period is None else 1 + period] for own in self.totals]


@dataclass(frozen=True, eq=False)
class Answer:
    """`state` has the tolls and the flows that they bring about, and `goal_flow` is f*.

    `multipliers` belong to the chosen tolls, `queue_multipliers` to the first stage. `queues` are
    the capacities whose delays are part of the costs. The whole `first_stage` is never stored.

    With a `period`, its tables keep only the rows of that. With `cases` they show expectations, and
    its own flows are those of one case.
    """

    state: Equilibrium
    goals: SideConstraints
    accuracy: Accuracy
    goal_flow: Floats
    multipliers: Floats
    queue_multipliers: Floats
    adjustment: Floats
    summary: Summary
    history: list[Record] = field(default_factory=list)
    schedule: float = 0.0
    queues: SideConstraints | None = None
    period: int | None = None
    cases: Cases | None = None
    first_stage: SideConstrainedEquilibrium | None = None

    @property
    def costs(self) -> TravelCosts:
        return self.state.costs

    @property
    def flow(self) -> Floats:
        return self.state.flow

    @property
    def toll(self) -> Floats:
        return self.state.toll

    @property
    def supernetwork(self) -> Supernetwork:
        return self.costs.supernetwork

    @property
    def is_finished(self) -> bool:
        return self.summary.status != "not_converged"

    @property
    def tolled_goals(self) -> SideConstraints | None:
        """Those that the tolls were set to meet."""
        return None if self.summary.method == "given" else self.goals.adjusted(self.adjustment)

    @cached_property
    def missing_routes(self) -> Routes | None:
        """Those that a generated set lacks under these tolls."""
        return missing_routes(self.state)

    @property
    def given(self) -> Supernetwork:
        """With the study's own roads and trips, or those of its period."""
        s = self.cases.base if self.cases else self.supernetwork
        return s if self.period is None else s.parts[self.period]

    @property
    def network(self) -> Network:
        return self.given.network

    @property
    def view(self) -> dict[str, str | None]:
        """The labels that the rows of its tables must have."""
        periods = self.supernetwork.index.periods
        return {} if self.period is None else {"period": periods[self.period]}

    @property
    def periods(self) -> list[int]:
        """The numbers of those that it shows."""
        return (
            [*range(len(self.supernetwork.index.periods))] if self.period is None else [self.period]
        )

    @cached_property
    def spending(self) -> Sums:
        """By period and class. With cases, that of the one that stands for all."""
        return sites.spending(self.state).aggregate("period", "class")

    @cached_property
    def totals(self) -> dict[str, float]:
        if self.cases is None:
            found = self.spending.aggregate(**self.view).figures
            return {name: float(total[0]) for name, total in found.items() if name != "charged"}
        own, probability = self.cases.totals_in(self.period), self.cases.probability
        return {name: inner(probability, np.array([t[name] for t in own])) for name in own[0]}

    @cached_property
    def split(self) -> RouteSplit:
        """The likeliest route flows, which every table by OD pair rests on."""
        return most_likely_split(self.state, self.accuracy, reported_rows(self.state, self.goals))

    @cached_property
    def sites(self) -> Sums:
        """Its flows, costs, tolls and revenue by period, mode, class and site."""
        if self.cases:
            return self.cases.sites
        s, costs = self.supernetwork, self.costs
        delay = self.queue_multipliers @ self.goals.functions.jacobian(self.goal_flow)
        if not s.toll_points.alike:
            # A multiplier is then a price, which no one wait is worth to every class.
            delay = np.where(delay != 0, np.nan, 0)
        loads = self.flow, self.goal_flow, costs.travel_cost(self.flow), delay + costs.queueing
        found = sites.traffic(s, self.toll, *loads)
        return found.having(revenue=sites.spending(self.state)["revenue"]).aggregate(*found.labels)

    @property
    def goal_values(self) -> Floats:
        return self.cases.values if self.cases else self.goals.functions.values(self.flow)

    def in_period(self, number: int) -> "Answer":
        """The status, the check and the goals stay those of the day."""
        own, summary = replace(self, period=number), self.summary
        # The day's sums serve every period.
        shared = {"spending", "sites", "split"} & vars(self).keys()
        vars(own).update({name: vars(self)[name] for name in shared})
        totals, toll = own.totals, self.toll[own.counted_tolls]
        further = {k: v for k, v in summary.further.items() if not k.startswith(OF_THE_DAY)}
        summary = replace(
            summary,
            beckmann=None,
            total_cost=totals["total_cost"],
            revenue=totals["revenue"],
            trips=totals["trips"],
            booths=int(own.booths.sum()),
            max_toll=float(toll.max()),
            min_toll=float(toll.min()),
            further=further | {name: totals[name] for name in further.keys() & totals.keys()},
        )
        return replace(own, summary=summary)

    @cached_property
    def zero_toll(self) -> Floats:
        """For each toll point, the toll up to which it needs no booth."""
        return self.state.scales.zero_toll(self.accuracy)

    @property
    def booths(self) -> Flags:
        """The toll points with a toll or a subsidy."""
        return self.counted_tolls & (abs(self.toll) > self.zero_toll)

    @property
    def counted_tolls(self) -> Flags:
        return np.asarray((self.supernetwork.toll_period == self.period) | (self.period is None))

    @property
    def generalised_costs(self) -> Tolled:
        """The costs that travellers face. A price `schedule` tilts the tolls of footnote 11."""
        slope = np.where(self.scheduled, self.schedule, 0.0)
        return Tolled(self.costs, self.state.toll_cost - slope * self.goal_flow, slope)

    @property
    def scheduled(self) -> Flags:
        """The loads of single classes or routes that a goal depends on."""
        beyond_links = self.supernetwork.index.vector(self.supernetwork.index.links, 1) == 0
        return np.asarray(beyond_links & (self.goals.functions.jacobian(None).sum(axis=0) > 0))

    @property
    def start(self) -> Start:
        """Adjusted goals have unbounded multipliers, which would only mislead."""
        known = dict(zip(self.goals.names, self.queue_multipliers.tolist(), strict=True))
        return Start(self.supernetwork, self.state.routes, {} if self.adjustment.any() else known)
