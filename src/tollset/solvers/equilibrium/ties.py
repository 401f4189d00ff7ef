"""How the lognormal distribution itself would load the network, at the costs that its bins found.

At the value of time v a route costs t + m / v, with m its price. Within a bin, the cheapest routes
at its two ends and those in use give the efficient frontier, and its travellers divide at the
values of v where two of those tie (Dial 1996).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, totals
from tollset.network.paths.differences import differences, whole_spans
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.bins import is_bin
from tollset.network.supernetwork.given_trips import GivenTrips
from tollset.network.supernetwork.quantiles import Quantiles
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Part
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import SOLVER


@dataclass(frozen=True, eq=False)
class Ties:
    """Places where the travellers of a bin divide between two ways.

    Attributes:
        pair: that of the supernetwork.
        value: the value of time there; NaN for a choice of mode, time or trip, which has no one.
        rows: what one traveller who changes over does to the loads.
        misplaced: how many would, if the bin were the distribution.
        response: how many more would, if that change cost one unit of money less.
    """

    pair: Ints
    value: Floats
    rows: sparse.csr_array
    misplaced: Floats
    response: Floats

    @property
    def stiffness(self) -> Floats:
        """What each traveller who changes over adds to the cost of the next one's change."""
        return 1 / np.maximum(self.response * self.value, 1e-300)

    @classmethod
    def joined(cls, *each: "Ties") -> "Ties":
        columns = zip(*(vars(own).values() for own in each), strict=True)
        pair, value, rows, *numbers = columns
        stacked = sparse.vstack(rows, format="csr")
        return cls(
            np.concatenate(pair), np.concatenate(value), stacked, *map(np.concatenate, numbers)
        )


class Loading:
    """The ties of the classes with a spread, or else of those that `lognormal` has split.

    A *group* is a bin of a pair in one mode and period, and has its own choice of route.

    Attributes:
        tolls, money: the price of each load that has such ties; the second with existing tolls.
    """

    def __init__(self, state: Equilibrium, of_bins: bool = True) -> None:
        s, routes, by_layer = state.supernetwork, state.routes, state.supernetwork.index.by_layer
        self._state, self._counted = state, (counted := parts_of(s, of_bins))
        value = (s.value_of_time * np.resize(counted, len(by_layer)))[:, None]
        self.tolls, self.money = (
            s.index.vector(by_layer, cost[by_layer] * value)
            for cost in (state.toll_cost, state.toll_cost + s.transfers)
        )
        money = self.money
        self._given = given = GivenTrips.of(s, by_mode=True)
        self._time = state.costs.resource_cost(state.flow)
        self._used = used = routes.select((routes.flow > 0) & (np.diff(routes.start) > 0))
        self._group, self._pair = given.pair_of(used), s.leg_pair[given.leg]
        self._bins = Quantiles.of(s, counted, given.supernetwork.pairs.layer)
        self._value = s.value_of_time[given.supernetwork.pairs.layer]
        self._trips, self._price = self._total(used.flow), used.costs(money)
        self._spreads = (self._bins.sigma > 0) & (self._trips > 0)
        self._near = SOLVER * abs(money).max()

    def differ_in_price(self, rows: sparse.csr_array) -> Flags:
        """Which of these differences between routes."""
        return np.asarray(abs(rows @ self.money) > self._near)

    @cached_property
    def of_routes(self) -> Ties:
        """Below its mean a bin takes the cheapest of its routes, and above that the dearest."""
        used, price = self._used, self._price
        cheapest, dearest = (self._with_highest(sign * price) for sign in (-1, 1))
        k = np.flatnonzero(self._spreads & (price[dearest] - price[cheapest] > self._near))
        on_dearest = self._total(used.flow * (price >= price[dearest][self._group] - self._near))
        within = self._between(k, used, dearest[k], cheapest[k], on_dearest[k])
        return Ties.joined(within, self._at_end(-1, cheapest), self._at_end(1, dearest))

    @cached_property
    def of_choices(self) -> Ties:
        """The choices of mode, time and trip respond to the mean of 1 / v, which a bin misses."""
        rate = (_responsiveness(self._state)[self._pair] * self._spreads)[self._group]
        paying = (rate > 0) & (abs(self._price) > self._near)
        routes, group, rate = self._used.select(paying), self._group[paying], rate[paying]
        mean = self._bins.mean(-1)[group]
        share = np.clip(rate * self._price[paying] * (mean - 1 / self._value[group]), -1, 1)
        none, flow = np.full(len(group), np.nan), routes.flow
        return Ties(self._pair[group], none, -routes.incidence(), flow * share, flow * rate * mean)

    def _at_end(self, sign: int, own: Ints) -> Ties:
        """Between each group's `own` route and the best one for the lowest or highest values."""
        s, money, time = self._state.supernetwork, self.money, self._time
        index = s.index
        layers = Quantiles.of(s, self._counted, np.arange(len(index.layers)))
        end = layers.at(layers.high if sign > 0 else layers.low)[:, None]
        at_end = time + index.vector(index.by_layer, money[index.by_layer] / end)
        best = self._given.supernetwork.finder.search(at_end)
        own_cost = self._used.costs(at_end)[own]
        k = np.flatnonzero(self._spreads & (best.least < own_cost - SOLVER * abs(own_cost)))
        other = best.trace(k)
        differs = np.flatnonzero(sign * (other.costs(money) - self._price[own[k]]) > self._near)
        return self._between(k[differs], other, differs, own[k[differs]], 0.0)

    def _between(
        self, group: Ints, routes: Routes, to: Ints, own: Ints, there: Floats | float
    ) -> Ties:
        """From these groups' `own` routes `to` others of `routes`, with some trips `there` already.

        A tie outside its bin is the equilibrium's own error, which the gap measures.
        """
        rows = differences(routes, self._used, whole_spans(routes, to, self._used, own))
        dearer, quicker = rows @ self.money, -(rows @ self._time)
        tie = np.divide(dearer, quicker, out=np.zeros(len(group)), where=dearer * quicker > 0)
        bins, trips = self._bins[group], self._trips[group]
        misplaced = trips * abs((dearer > 0) - bins.below(tie)) - there
        response = trips * bins.density(tie) / abs(dearer)
        k = np.flatnonzero((bins.at(bins.low) < tie) & (tie < bins.at(bins.high)))
        return Ties(self._pair[group[k]], tie[k], rows[k], misplaced[k], response[k])

    def _total(self, by_route: Floats) -> Floats:
        return totals(self._group, by_route, len(self._pair))

    def _with_highest(self, by_route: Floats) -> Ints:
        """For each group that has routes, one with the highest value."""
        most, found = np.full(len(self._pair), -np.inf), np.zeros(len(self._pair), int)
        np.maximum.at(most, self._group, by_route)
        highest = np.flatnonzero(by_route == most[self._group])
        found[self._group[highest]] = highest
        return found


def parts_of(s: Supernetwork, of_bins: bool) -> Flags:
    """The classes that are bins, or else the parts that `lognormal` has made."""
    return np.array([isinstance(c, Part) and is_bin(c) == of_bins for c in s.travellers.classes])


def _responsiveness(state: Equilibrium) -> Floats:
    """For each pair, about the share of its trips on a route that one more unit of cost moves."""
    s, curves = state.supernetwork, state.costs.curves
    found = np.array(s.travellers.time_thetas)[s.pairs.layer]
    found = np.maximum(found, s.travellers.modes.theta if s.travellers.modes else 0) / 2
    return found if curves is None else found + curves.elasticity / curves.scale
