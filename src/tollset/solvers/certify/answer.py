"""Everything that a result shows or stores."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, totals
from tollset.network.delays import preload_of
from tollset.network.network import Network
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.cases import Case
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.summary import Summary
from tollset.solvers.equilibrium.route_generation import missing_routes
from tollset.solvers.problem import figures
from tollset.solvers.problem.costs import Tolled, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime import Record

# The figures of a summary that do not divide among periods.
OF_THE_DAY = "consumer_surplus", "welfare", "revenue_"


@dataclass(frozen=True, eq=False)
class AtSites:
    """What the tables of sites are made from. Each is linear in it, so expectations carry over.

    `payers` and `revenue` are by toll, `paid` by layer and place in money, `capacity` and `preload`
    by link and period, and the rest by load on the roads.
    """

    flow: Floats
    goal_flow: Floats
    cost: Floats
    queue_delay: Floats
    payers: Floats
    revenue: Floats
    paid: Floats
    capacity: Floats
    preload: Floats


@dataclass(frozen=True, eq=False)
class Cases:
    """What is kept of the answers of all cases, in memory that hardly grows with their number.

    Attributes:
        base: the study's own supernetwork, which each case changes.
        totals: each case's figures: for the whole, and then for each period.
        at_sites: the expectation.
        binding, values: for each goal, the case that has least room under it, and its value there.
        kept: some whole answers, by number. The others are solved again when they are asked for.
    """

    base: Supernetwork
    cases: list[Case]
    summaries: list[Summary]
    totals: list[list[dict[str, float]]]
    at_sites: AtSites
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
    """`goal_flow` is f*, and `flow` what the tolls achieve.

    `multipliers` belong to the chosen tolls, `queue_multipliers` to the first stage. `queues` are
    the capacities whose delays are part of the costs.

    With a `period`, its tables and totals show only that. With `cases` they show expectations, and
    its own flows are those of one case.
    """

    costs: TravelCosts
    goals: SideConstraints
    accuracy: Accuracy
    routes: Routes
    flow: Floats
    toll: Floats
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

    @property
    def supernetwork(self) -> Supernetwork:
        return self.costs.supernetwork

    @property
    def is_finished(self) -> bool:
        return self.summary.status != "not_converged"

    @property
    def tolled_goals(self) -> SideConstraints | None:
        """Those that the tolls were set to meet."""
        return None if self.summary.has_given_tolls else self.goals.adjusted(self.adjustment)

    @cached_property
    def missing_routes(self) -> Routes | None:
        """Those that a generated set lacks under these tolls."""
        return missing_routes(self.state)

    @cached_property
    def state(self) -> Equilibrium:
        return Equilibrium(self.costs, self.toll, self.routes, self.flow, period=self.period)

    @property
    def given(self) -> Supernetwork:
        """With the study's own roads and trips, or those of its period."""
        s = self.cases.base if self.cases else self.supernetwork
        return s if self.period is None else s.parts[self.period]

    @property
    def network(self) -> Network:
        return self.given.network

    @cached_property
    def totals(self) -> dict[str, float]:
        if self.cases is None:
            return figures.totals(self.state)
        own, probability = self.cases.totals_in(self.period), self.cases.probability
        return {name: inner(probability, np.array([t[name] for t in own])) for name in own[0]}

    @cached_property
    def at_sites(self) -> AtSites:
        if self.cases:
            return self.cases.at_sites
        s, roads = self.supernetwork, self.supernetwork.index.roads
        queues = self.queue_multipliers @ self.goals.functions.jacobian(self.goal_flow)
        if not s.toll_points.alike:
            # A multiplier is then a price, which no one wait is worth to every class.
            queues = np.where(queues != 0, np.nan, 0)
        payers = s.toll_points.payers @ self.flow
        return AtSites(
            flow=self.flow[roads],
            goal_flow=self.goal_flow[roads],
            cost=self.costs.travel_cost(self.flow)[roads],
            queue_delay=(queues + self.costs.queueing)[roads],
            payers=payers[: s.index.by_group.size],
            revenue=(self.toll * payers + self._capped_revenue())[: s.index.by_group.size],
            paid=s.index.felt(self.toll_cost) * s.value_of_time[:, None],
            capacity=s.roads.capacity,
            preload=preload_of(s.roads.delay),
        )

    def _capped_revenue(self) -> Floats | float:
        s, routes = self.supernetwork, self.routes
        if not s.travellers.trip_cap:
            return 0.0
        capped = routes.select(routes.costs(s.cap_revenue) * routes.flow > 0)
        passages = sparse.diags_array(capped.flow) @ capped.incidence() @ s.toll_points.passing.T
        leg = s.leg_of(capped.pair, s.period_of(capped))
        paid = totals(leg, capped.flow * capped.costs(s.cap_revenue), len(s.legs))
        return np.asarray(figures.capped_payments(self.state, leg, passages, paid).sum(axis=0))

    @property
    def goal_values(self) -> Floats:
        return self.cases.values if self.cases else self.goals.functions.values(self.flow)

    def in_period(self, number: int) -> "Answer":
        """The status, the check and the goals stay those of the day."""
        own, summary = replace(self, period=number), self.summary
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

    @property
    def toll_cost(self) -> Floats:
        return self.state.toll_cost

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
        return Tolled(self.costs, self.toll_cost - slope * self.goal_flow, slope)

    @property
    def scheduled(self) -> Flags:
        """The loads of single classes or routes that a goal depends on."""
        beyond_links = self.supernetwork.index.vector(self.supernetwork.index.links, 1) == 0
        return np.asarray(beyond_links & (self.goals.functions.jacobian(None).sum(axis=0) > 0))

    @property
    def start(self) -> Start:
        """Adjusted goals have unbounded multipliers, which would only mislead."""
        known = dict(zip(self.goals.names, self.queue_multipliers.tolist(), strict=True))
        return Start(self.supernetwork, self.routes, {} if self.adjustment.any() else known)
