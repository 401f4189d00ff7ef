"""What counts as zero, equal or met. Each tolerance is a share of a size in the problem itself.

Two figures are promised: the relative `gap` of an equilibrium and the relative `violation` of a
goal. The others follow from those, or from the arithmetic. None is in the units of a network, so a
change of units changes no verdict. The step sizes and iteration limits of a method stand with it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollset.network.arrays import Floats, Ints, inner, totals
from tollset.network.paths.differences import independent_parts, is_clearly_one_part
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.supernetwork import Supernetwork

# The relative error of a long sum in double precision. No gap can be asked for below it.
ROUNDING = 1e-14
# The least gap that iterations reach reliably, for solves that aim beyond the promise.
BEST_GAP = 10 * ROUNDING
# Flows are sums of route flows, so they are conserved to far better than this share of the demand.
CONSERVATION = 1e-9
# The feasibility and optimality that solvers are asked for, in scaled units: the least they take.
SOLVER = 1e-9
# A value this far below that is what is left of an exact zero.
SOLVER_NOISE = SOLVER / 100
# Solvers see a toll in this share of a trip's cost. Their error is then far below the default gap.
TOLL_UNIT = 1 / 16
# A part of the network that shares no link with the rest may leave this multiple of the gap,
# relative to its own cost. Otherwise heavy traffic elsewhere could hide any error in it.
PART_GAP = 100
# Trips that cost less than this share of the average are judged as if they cost that much.
CHEAPEST_TRIP = 1e-6
# A limit below this share of what typical flows add to its goal is a limit of zero.
ZERO_LIMIT = 1e-4
# Trips that cost this many times both their free-flow time and the median link are in a jam, whose
# cost hides what happens elsewhere.
JAM = 1e3


@dataclass(frozen=True)
class Accuracy:
    """The excess cost over the untolled total cost, and a goal's violation over its scale."""

    gap: float = 1e-8
    violation: float = 1e-6

    def tightened(self, factor: float) -> Self:
        """A gap that is smaller by this factor, as far as the arithmetic allows."""
        return replace(self, gap=max(self.gap / factor, min(self.gap, BEST_GAP)))

    @property
    def aimed_violation(self) -> float:
        """What the iterations aim for. Tolls are as wrong as the limits are missed."""
        return min(self.violation, 10 * self.gap)

    @property
    def flow_error(self) -> float:
        """The gap is quadratic in the error of the flows, so it pins them only to its root."""
        return float(np.sqrt(self.gap))

    @property
    def tie(self) -> float:
        """Routes tie if their costs differ by this share of a trip's, which is the flows' noise."""
        return 0.03 * self.flow_error

    @property
    def margin(self) -> float:
        """A difference of this share of a trip's cost clearly breaks a tie."""
        return 3 * self.tie

    @property
    def near_miss(self) -> float:
        """Two solves of one equilibrium may differ by this share, on links whose cost is level."""
        return 10 * self.flow_error

    @property
    def drift(self) -> float:
        """Ties may leave flows this share worse than an optimum. A tighter gap breaks no tie."""
        return max(self.near_miss, Accuracy().near_miss)


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes of an assignment, for each of its independent parts.

    Attributes:
        of_pair, of_link: the part of each OD pair and link; -1 for a link that is not in use.
        total: each part's total cost of travel, without tolls.
        trips: each part's trips.
    """

    supernetwork: Supernetwork
    of_pair: Ints
    of_link: Ints
    total: Floats
    trips: Floats
    routes: Routes
    travel_cost: Floats

    @classmethod
    def of(cls, supernetwork: Supernetwork, routes: Routes, travel_cost: Floats) -> Self:
        links = supernetwork.index.links
        if is_clearly_one_part(routes, supernetwork.arc_road, len(links)):
            of_pair = np.zeros(routes.graph.pair_count, int)
            of_link = np.where(routes.loads()[links] > 0, 0, -1)
        else:
            of_pair, of_link = independent_parts(routes, supernetwork.arc_road, len(links))
        given, total = supernetwork.pairs.loads, _spent(routes, of_pair, abs(travel_cost))
        trips = totals(of_pair[: len(given)], given, len(total))
        average = total.sum() / trips.sum() if total.any() else 1.0
        # Free travel has no size of its own.
        trips = np.where(trips > 0, trips, trips.sum() or 1)
        cost = np.where(total > 0, np.maximum(total / trips, CHEAPEST_TRIP * average), average)
        return cls(supernetwork, of_pair, of_link, cost * trips, trips, routes, travel_cost)

    @property
    def trip_cost(self) -> Floats:
        """The average cost of a trip in each part."""
        return self.total / self.trips

    @cached_property
    def jam(self) -> Floats:
        """For each part, the factor by which a jam inflates the cost of a trip; 1 without one."""
        of_link, routes, s = self.of_link, self.routes, self.supernetwork
        free = np.zeros(len(self.travel_cost))
        free[s.index.links] = s.roads.delay.free_time
        spent = _spent(routes, self.of_pair, free)
        usual, cost = spent / self.trips, abs(self.travel_cost[s.index.links])
        for part in np.flatnonzero(self.trip_cost > JAM * usual):
            # Costs that rise from nothing have no free-flow time to go by.
            used = cost[(of_link == part) & (cost > 0)]
            usual[part] = max(usual[part], np.median(used) if len(used) else np.inf)
        return np.maximum(self.trip_cost / (JAM * usual), 1)

    @property
    def pair_cost(self) -> Floats:
        """For each OD pair, the average cost of a trip in its part."""
        return self.trip_cost[self.of_pair]

    @property
    def trip_toll(self) -> Floats:
        """For each toll point, the toll that costs its most sensitive payer an average trip."""
        points, cost = self.supernetwork.toll_points, self.trip_cost
        found = np.append(cost, cost.min())[self.of_link[points.link]]
        if (routes := self.supernetwork.routes) is not None:
            found = np.where(points.route < 0, found, self.pair_cost[routes.pair[points.route]])
        return np.asarray(found / points.charge.max(axis=0).toarray().ravel())

    def zero_toll(self, accuracy: Accuracy) -> Floats:
        """A toll or subsidy up to this is noise, and needs no booth.

        A goal is met to `violation`, which leaves the toll that meets it about as uncertain.
        """
        jam = np.append(self.jam, 1)[self.of_link[self.supernetwork.toll_points.link]]
        share = min(accuracy.violation, Accuracy.violation)
        return np.maximum(share / jam, min(SOLVER, share)) * self.trip_toll

    def excess_by_part(self, routes: Routes, cost: Floats, least: Floats) -> Floats:
        """What each part's travellers pay beyond the `least` cost of their pair."""
        excess = routes.flow * (routes.costs(cost) - least[routes.pair])
        return totals(self.of_pair[routes.pair], excess, len(self.total))


def _spent(routes: Routes, part_of_pair: Ints, cost: Floats) -> Floats:
    """By the travellers of each part."""
    if not part_of_pair.any():
        return np.array([inner(routes.loads(), cost)])
    spent = routes.flow * routes.costs(cost)
    return totals(part_of_pair[routes.pair], spent, int(part_of_pair.max()) + 1)


class Stall:
    """Counts the rounds since an error last fell by a given factor."""

    def __init__(self, factor: float) -> None:
        self.factor, self.best, self.rounds = factor, np.inf, 0

    def after(self, error: float) -> int:
        if error < self.factor * self.best:
            self.best, self.rounds = error, 0
        else:
            self.rounds += 1
        return self.rounds
