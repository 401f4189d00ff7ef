"""How the lognormal distribution itself would load the network, at the costs that its bins found.

At the value of time v a route costs t + m / v, with m its price. Within a bin, the cheapest routes
at its two ends and those in use give the efficient frontier, and its travellers divide at the
values of v where two of those tie (Dial 1996).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner, totals
from tollset.network.paths.differences import differences, whole_spans
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.network.supernetwork.bins import Need, Quantiles, is_bin
from tollset.network.supernetwork.given_trips import GivenTrips
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Part
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import SOLVER

# A stiffness of this many times the demand curve's own leaves its travellers nowhere else to go.
FIRM = 1e3


@dataclass(frozen=True, eq=False)
class Ties:
    """Places where the travellers of a bin divide between two routes.

    Attributes:
        pair: that of the supernetwork.
        value: the value of time there, or NaN.
        rows: what one traveller who changes over does to the loads.
        misplaced: how many would, if the bin were the distribution.
        stiffness: what each who does adds to the cost of the next one's change.
    """

    pair: Ints
    value: Floats
    rows: sparse.csr_array
    misplaced: Floats
    stiffness: Floats

    @classmethod
    def joined(cls, *each: "Ties") -> "Ties":
        pair, value, rows, *numbers = zip(*(vars(own).values() for own in each), strict=True)
        stacked = sparse.vstack(rows, format="csr")
        return cls(
            np.concatenate(pair), np.concatenate(value), stacked, *map(np.concatenate, numbers)
        )


class Loading:
    """The ties of the classes with a spread, or else of those that `lognormal` has split.

    A *group* is a bin of a pair in one mode and period, and has its own choice of route.

    Attributes:
        money: the price of each load of those classes, with existing tolls and fares.
    """

    def __init__(self, state: Equilibrium, of_bins: bool = True) -> None:
        s, routes, by_layer = state.supernetwork, state.routes, state.supernetwork.index.by_layer
        self._state, counted = state, parts_of(s, of_bins)
        self._layers = Quantiles.of(s, counted, np.arange(len(by_layer)))
        self.money = money = self._scaled(
            state.toll_cost + s.transfers, s.value_of_time * (self._layers.sigma > 0)
        )
        self._given = given = GivenTrips.of(s, by_mode=True)
        self._time = state.costs.resource_cost(state.flow)
        self._used = used = routes.select((routes.flow > 0) & (np.diff(routes.start) > 0))
        self._group, self._pair = given.pair_of(used), s.leg_pair[given.leg]
        self._bins = Quantiles.of(s, counted, given.supernetwork.pairs.layer)
        self._trips, self._price = self._total(used.flow), used.costs(money)
        self._spreads = (self._bins.sigma > 0) & (self._trips > 0)
        self._near = SOLVER * abs(money).max()

    def stands_for(self, rows: sparse.csr_array) -> Flags:
        """The differences between routes that ties replace: in price, and in no other choice."""
        chooses = abs(rows) @ self._state.supernetwork.graph.is_choice > 0
        return np.asarray((abs(rows @ self.money) > self._near) & ~chooses)

    @cached_property
    def ties(self) -> Ties:
        """Below its mean a bin takes the cheapest of its routes, and above that the dearest."""
        used, price = self._used, self._price
        cheapest, dearest = (self._with_highest(sign * price) for sign in (-1, 1))
        least, most = np.append(price, 0)[[cheapest, dearest]]
        k = np.flatnonzero(self._spreads & (most - least > self._near))
        on_dearest = self._total(used.flow * (price >= most[self._group] - self._near))
        within = self._between(k, used, dearest[k], cheapest[k], on_dearest[k])
        lowest, highest = (self._at(end) for end in (self._layers.low, self._layers.high))
        at_ends = self._at_end(-1, cheapest, *lowest), self._at_end(1, dearest, *highest)
        return Ties.joined(within, *at_ends, *self._priced_out(highest[1]))

    @property
    def missed_cost(self) -> Floats:
        """The choices of mode, time and trip respond to the mean of 1 / v, which a bin misses."""
        value = self._state.supernetwork.value_of_time
        return self._scaled(self.money, self._layers.mean(-1) - 1 / value)

    def need(self) -> Need:
        """About how many trips each tie, and each other choice, has misplaced."""
        ties, share = self.ties, self._moved_by_choices(self.missed_cost)
        trips = self._total(self._used.flow * np.minimum(abs(share), 1))
        group = np.flatnonzero(trips)
        return Need(
            np.append(ties.pair, self._pair[group]),
            np.append(abs(ties.misplaced), trips[group]),
            np.append(ties.value, np.full(len(group), np.nan)),
        )

    def stake(self) -> float:
        """If all choices were made at prices that are off by a share e, e² times this is lost."""
        ties, cost = self.ties, self._scaled(self.money, 1 / self._state.supernetwork.value_of_time)
        at_ties = inner(1 / ties.stiffness, (ties.rows @ cost) ** 2)
        paid = self._used.flow * self._used.costs(cost)
        return (at_ties + inner(paid, self._moved_by_choices(cost))) / 2

    def _moved_by_choices(self, cost: Floats) -> Floats:
        """About the share of each route's trips that would choose otherwise at this extra cost."""
        rate = _responsiveness(self._state)[self._pair[self._group]]
        return np.asarray(rate * self._used.costs(cost)) if rate.any() else rate

    def _scaled(self, cost: Floats, by_layer: Floats) -> Floats:
        s, index = self._state.supernetwork, self._state.supernetwork.index
        factor = index.vector(index.by_layer, by_layer[:, None])
        factor[index.choices] = by_layer[s.pairs.layer[index.choice_pair]]
        return cost * factor

    def _at(self, share: Floats) -> tuple[Floats, ShortestPaths]:
        """The costs and the best routes for the value of time at this quantile of each layer."""
        cost = self._time + self._scaled(self.money, 1 / self._layers.at(share))
        return cost, self._given.supernetwork.finder.search(cost)

    def _priced_out(self, best: ShortestPaths) -> Iterator[Ties]:
        """Bins that make no trip at their mean value, though their highest would take the `best`.

        Half of what all would make at that value counts as misplaced, whatever else changes.
        """
        if (curves := self._state.costs.curves) is not None:
            pair, rate = self._pair, curves.elasticity / curves.scale
            fall = rate[pair] * (best.least - curves.reference_cost[pair])
            k = np.flatnonzero((self._bins.sigma > 0) & ~self._spreads & (fall < 1))
            firm = FIRM * curves.slope(curves.trips)[pair[k]]
            trips = self._given.supernetwork.graph.demand[k] * (1 - fall[k]) / 2
            yield Ties(pair[k], np.full(len(k), np.nan), best.trace(k).incidence(), trips, firm)

    def _at_end(self, sign: int, own: Ints, cost: Floats, best: ShortestPaths) -> Ties:
        """Between each group's `own` route and the `best` one at an end of its bin."""
        money, own_cost = self.money, np.append(self._used.costs(cost), 0)[own]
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
        k = np.flatnonzero((bins.at(bins.low) < tie) & (tie < bins.at(bins.high)))
        stiffness = abs(quicker[k]) / (trips * bins.density(tie))[k]
        return Ties(self._pair[group[k]], tie[k], rows[k], misplaced[k], stiffness)

    def _total(self, by_route: Floats) -> Floats:
        return totals(self._group, by_route, len(self._pair))

    def _with_highest(self, by_route: Floats) -> Ints:
        """For each group, a route with the highest value, or -1 if it has none."""
        most, found = np.full(len(self._pair), -np.inf), np.full(len(self._pair), -1)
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
    found = np.maximum(*s.thetas(state.costs.anchor.least_theta)) / 2
    return found if curves is None else found + curves.elasticity / curves.scale
