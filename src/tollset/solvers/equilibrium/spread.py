"""How far the flows of bins are from those of the lognormal distribution itself.

At the value of time v a route costs t + m / v, with m its price. Within a bin, the cheapest routes
at its two ends and those in use give the efficient frontier, and its travellers divide at the
values of v where two of those tie (Dial 1996). That loading y is compared with the bins' own, x.
Congestion takes back a part of y - x, which one line search estimates.
"""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tollset.network.arrays import Flags, Floats, inner, totals
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.bins import divided, is_bin, moved_routes, within_room
from tollset.network.supernetwork.given_trips import GivenTrips
from tollset.network.supernetwork.quantiles import Quantiles
from tollset.network.supernetwork.travellers import Part
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import SOLVER

# Flows and tolls are promised to this share, and bins are divided until they are within the second.
PROMISED, AIMED = 2e-3, 5e-4
# The bins that are divided hold this share of the misplaced trips. Where layers run out, those that
# can still be divided must hold the second share.
COVERED, WORTH = 0.9, 0.3
# The check and the next division ask about the same routes.
_KNOWN = WeakKeyDictionary[Routes, dict[Any, tuple[float, Floats]]]()


@dataclass(frozen=True, eq=False)
class Residual:
    """`error` is a share of the revenue or of a tolled flow. `misplaced` trips are by pair."""

    state: Equilibrium
    error: float
    misplaced: Floats

    def finer(self, is_rough: bool = False) -> Start | None:
        """A start with finer bins, if the error calls for them and there is room.

        A rough equilibrium's own error would pass for that of the bins, and use up the last room.
        """
        s = self.state.supernetwork
        if self.error <= AIMED:
            return None
        finer = divided(s, _most_of(self.misplaced))
        if finer is None and self.error > PROMISED / 2 and not is_rough:
            need = within_room(s, self.misplaced)
            if need.sum() > WORTH * self.misplaced.sum():
                finer = divided(s, _most_of(need))
        return Start(finer, moved_routes(self.state.routes, s, finer)) if finer else None


def _most_of(trips: Floats) -> Flags:
    ranked = np.sort(trips)[::-1]
    least = ranked[np.searchsorted(np.cumsum(ranked), COVERED * ranked.sum())]
    return np.asarray((trips >= least) & (trips > 0))


def residual(state: Equilibrium, of_bins: bool = True) -> Residual:
    """That of the classes with a spread, or else of those that `lognormal` has split."""
    known = _KNOWN.setdefault(state.routes, {})
    if (key := (of_bins, state.toll.tobytes())) not in known:
        known[key] = _errors(state, of_bins)
    return Residual(state, *known[key])


def _errors(state: Equilibrium, of_bins: bool) -> tuple[float, Floats]:
    s, index = state.supernetwork, state.supernetwork.index
    counted = np.array([isinstance(c, Part) and is_bin(c) == of_bins for c in s.travellers.classes])
    money = np.zeros(len(index))
    money[index.by_layer] = (state.toll_cost + s.transfers)[index.by_layer] * s.value_of_time[
        :, None
    ]
    if not counted.any() or not money.any() or s.routes is not None:
        return 0.0, np.zeros(len(s.pairs))
    time, given = state.costs.resource_cost(state.flow), GivenTrips.of(s, by_mode=True)
    used = state.routes.select((state.routes.flow > 0) & (np.diff(state.routes.start) > 0))
    group, count = given.pair_of(used), len(given.leg)
    trips, price = totals(group, used.flow, count), used.costs(money)
    layers = Quantiles.of(s, counted, np.arange(len(index.layers)))
    bins = Quantiles.of(s, counted, given.supernetwork.pairs.layer)
    value = s.value_of_time[given.supernetwork.pairs.layer]
    cost = totals(group, used.flow * used.costs(time), count) / np.maximum(trips, 1e-300)
    paid = totals(group, used.flow * price, count) / np.maximum(trips, 1e-300)
    change, gain, kept, misplaced = np.zeros(len(index)), 0.0, np.zeros(len(used)), np.zeros(count)
    near = SOLVER * abs(money).max()
    for sign, end in (-1, layers.low), (1, layers.high):
        # Below its mean a bin takes the cheapest of its routes, and above that the dearest.
        own = np.full(count, -np.inf)
        np.maximum.at(own, group, sign * price)
        own = np.where(trips > 0, sign * own, 0)
        at_end = time + index.vector(
            index.by_layer, money[index.by_layer] / layers.at(end)[:, None]
        )
        other = given.supernetwork.finder.search(at_end).trace(np.arange(count))
        dearer, quicker = other.costs(money) - own, cost + (paid - own) / value - other.costs(time)
        differs = (sign * dearer > near) & (bins.sigma > 0)
        tie = np.divide(dearer, quicker, out=np.full(count, np.inf), where=dearer * quicker > 0)
        # A cheaper route that is no slower is the bin's own error, and none of its width.
        tie = np.where(np.isinf(tie) & (sign < 0), value, tie)
        side, leaves = (abs((sign > 0) - bins.below(v)) for v in (value, tie))
        leaves = np.minimum(leaves * differs, side)
        moved = other.carrying(trips * leaves)
        change += moved.loads()
        middle = bins.low + abs((sign > 0) - leaves / 2) * (bins.high - bins.low)
        gain += inner(moved.flow, np.maximum(quicker - dearer / bins.at(middle), 0))
        level = abs(price - own[group]) <= near
        on_level = totals(group, used.flow * level, count)
        kept += level * used.flow * (trips * (side - leaves) / np.maximum(on_level, 1e-300))[group]
        misplaced += moved.flow
    kept = np.where(bins.sigma[group] > 0, kept, used.flow)
    misplaced = np.maximum(misplaced, totals(group, abs(kept - used.flow), count))
    change += used.carrying(kept - used.flow).loads()
    # The choices of mode, time and trip respond to the mean of 1 / v, which a bin's mean misses.
    off = _responsiveness(state)[s.leg_pair[given.leg]] * abs(paid) * (bins.mean(-1) - 1 / value)
    stays = used.carrying(used.flow * np.minimum(off, 1)[group]).loads()
    congestion = inner(state.costs.curvature(state.flow)[index.roads], change[index.roads] ** 2)
    step = 2 * gain / (2 * gain + congestion) if gain else 1.0
    tolled = np.unique(index.place_of[money[index.roads] != 0])
    flow = np.maximum(
        state.flow[tolled], state.flow[tolled].mean() or state.flow[index.links].mean()
    )
    at_tolls = ((step * abs(change) + stays)[tolled] / flow).max()
    revenue = max(inner(abs(money), state.flow), AIMED * abs(money).max() * flow.min())
    of_revenue = (abs(inner(money, change)) + inner(abs(money), stays)) / revenue
    by_pair = totals(s.leg_pair[given.leg], misplaced + trips * np.minimum(off, 1), len(s.pairs))
    return float(max(at_tolls, of_revenue)), by_pair


def _responsiveness(state: Equilibrium) -> Floats:
    """For each pair, about the share of its trips on a route that one more unit of cost moves."""
    s, curves = state.supernetwork, state.costs.curves
    found = np.array(s.travellers.time_thetas)[s.pairs.layer]
    found = np.maximum(found, s.travellers.modes.theta if s.travellers.modes else 0) / 2
    return found if curves is None else found + curves.elasticity / curves.scale
