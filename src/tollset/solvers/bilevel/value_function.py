"""A smooth lower bound on the social cost under any tolls, and the search for sites on it.

With B Beckmann's function, φ the social cost and λ > 0, two ordinary equilibria give

    V(p) = min B(f) + p·f,    W(p) = min B(g) + p·g + φ(g) / λ,
    L(p) = λ (W(p) - V(p)) <= φ(f),    ∇L = λ (g - f).

L rises to φ(f) with λ. At a small λ it has none of the kinks and plateaus
of φ(f), and shows a gain even where tolls only gain together, as on a screenline. A concave penalty
that grows thins the tolls out (Candès, Wakin and Boyd 2008). Some sites are then given up, the most
promising others opened, and the tolls thinned again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from tollset.network.arrays import Flags, Floats, Ints, inner, totals
from tollset.solvers.bilevel.follower import ROUGH_GAP, Follower
from tollset.solvers.bilevel.problem import Box
from tollset.solvers.bilevel.response import Response
from tollset.solvers.equilibrium.assignment import REFERENCE
from tollset.solvers.problem.costs import Costs, Marginal, Tolled

# λ while the tolls are thinned, and while a scheme is rated.
SMOOTH, SHARP = 4, 60
# A descent takes so many values of L before the penalty grows.
EVALUATIONS = 10
# The penalty at first weighs this share of the gain at stake, shared among the sites that may stay.
FIRST_PENALTY = 0.03
# It grows by the first factor, and by the second once under twice as many sites are left.
GROWTH = 1.6, 1.25
# It does not grow while a descent leaves less than this share of the tolls.
THINNING = 0.85
# It levels off above this share of a typical toll.
KNEE = 0.3
# At most so many sites are given up at once.
MOST_GIVEN_UP = 3


@dataclass(frozen=True)
class _Blend:
    """The gradient of W's objective."""

    tolled: Tolled
    marginal: Marginal
    weight: float

    def cost(self, flow: Floats) -> Floats:
        return self.tolled.cost(flow) + self.marginal.cost(flow) / self.weight

    def curvature(self, flow: Floats) -> Floats:
        return self.tolled.curvature(flow) + self.marginal.curvature(flow) / self.weight


class Scheme(NamedTuple):
    """Tolls, with L and its gradient there."""

    value: float
    toll: Floats
    slope: Floats


class ValueFunction:
    """L in the first case, with the actions as they are in the `base`."""

    def __init__(self, follower: Follower, base: Response) -> None:
        self._follower, self._costs = follower, base.state.costs
        self._assigner = follower.assigner.within(REFERENCE * ROUGH_GAP)
        system_cost = base.objectives[0].system_cost
        assert system_cost is not None
        self._marginal, self._starts = Marginal(system_cost, self._costs), [base.state.start] * 2
        self.count = 0

    @staticmethod
    def exists(base: Response) -> bool:
        has_potential = base.state.costs.beckmann(base.state.flow) is not None
        is_convex = has_potential and not len(base.problem.queues)
        return is_convex and base.objectives[0].system_cost is not None

    def at(self, toll: Floats, weight: float) -> Scheme:
        self._follower.spend(0)
        self.count += 1
        charge = self._costs.supernetwork.toll_points.charge
        tolled = Tolled(self._costs, charge @ toll)
        both: list[Costs] = [tolled, _Blend(tolled, self._marginal, weight)]
        with self._assigner.monitor.muted():
            felt = zip(both, self._starts, strict=True)
            states = [self._assigner.equilibrium(self._costs, toll, s, felt=c) for c, s in felt]
        self._starts, (f, g) = [state.start for state in states], (state.flow for state in states)
        excess = self._potential(g) - self._potential(f) + inner(tolled.toll_cost, g - f)
        return Scheme(weight * excess + self._social_cost(g), toll, weight * (g - f) @ charge)

    def _potential(self, flow: Floats) -> float:
        return (self._costs.beckmann(flow) or 0) + self._of_choices(flow)

    def _social_cost(self, flow: Floats) -> float:
        s, total = self._costs.supernetwork, float(self._marginal.objective.values(flow)[0])
        fares = inner(s.transfers[s.index.choices], flow[s.index.choices])
        return total + self._of_choices(flow) - fares

    def _of_choices(self, flow: Floats) -> float:
        choices, loads = self._costs.choices, self._costs.supernetwork.index.choices
        return float(choices.integral(flow[loads]).sum()) if choices else 0.0


class SiteSearch:
    """For `count` sites among the tolls that `reach` lets rise from 0. Other tolls stay."""

    def __init__(self, follower: Follower, base: Response, reach: Box, count: int) -> None:
        self.function, self._count = ValueFunction(follower, base), count
        is_toll, s = base.problem.is_toll, base.state.supernetwork
        self._most, self._site = reach.upper[is_toll], s.toll_points.site
        self._open = (reach.lower[is_toll] <= 0) & (self._most > 0) & (self._site >= 0)
        self._site = np.where(self._open, self._site, self._site.max() + 1)
        self._rest = np.where(self._open, 0, base.state.toll)
        self._unit, self._stake = base.problem.unit[is_toll].mean(), follower.stake
        slopes = base.state.costs.curvature(base.state.flow)[s.index.links]
        # The traffic that a link should shed, times this, is about the root of what that gains.
        self._stiffness = np.sqrt(np.append(slopes, slopes.mean())[s.toll_points.link])
        self._random = np.random.default_rng(0)

    def schemes(self, sparse: Callable[[], Floats | None] | None) -> Iterator[Floats | None]:
        """The tolls of each round that beats all before it, and None for the others.

        The second round starts from any `sparse` tolls that bring about the best flows.
        """
        first = self._descend(self._rest, self._open, 0, SMOOTH)
        self._unit = 2 * np.sort(first.toll[self._open])[-2 * self._count :].mean() or self._unit
        best = self._thinned(first.toll, self._open, FIRST_PENALTY)
        yield best.toll
        if sparse and (toll := sparse()) is not None:
            toll = np.where(self._open, toll.clip(0, self._most), self._rest)
            is_few = len(self._sites(toll)) <= self._count
            found = self._thinned(toll, self._open & (toll > 0), FIRST_PENALTY)
            yield toll if is_few else found.toll
            best = min(best, found, key=lambda scheme: scheme.value)
        while len(used := self._sites(best.toll)):
            most = min(MOST_GIVEN_UP, len(used))
            gone = self._random.choice(used, self._random.integers(most) + 1, replace=False)
            allowed = self._open & ~np.isin(self._site, gone)
            toll = np.where(allowed, best.toll, self._rest)
            promise = -self.function.at(toll, SMOOTH).slope * self._stiffness * allowed
            ranked = self._sites(np.maximum(promise, 0) * (toll == 0))
            # By rank, so that the order of the links does not matter.
            place = np.arange(len(ranked)) * self._random.lognormal(0, 1, len(ranked))
            new = ranked[np.argsort(place, kind="stable")[: self._count + len(gone)]]
            allowed &= (toll > 0) | np.isin(self._site, new)
            found = self._thinned(toll, allowed, FIRST_PENALTY / 2)
            yield found.toll if found.value < best.value else None
            best = min(best, found, key=lambda scheme: scheme.value)

    def _sites(self, values: Floats) -> Ints:
        """Those with a positive sum, from the greatest."""
        sums = totals(self._site, values * self._open)
        return np.argsort(-sums, kind="stable")[: np.count_nonzero(sums > 0)]

    def _thinned(self, toll: Floats, allowed: Flags, penalty: float) -> Scheme:
        while True:
            toll = self._descend(toll, allowed, penalty / self._count, SMOOTH).toll
            before, allowed = (
                allowed.sum(),
                allowed & np.isin(self._site, used := self._sites(toll)),
            )
            if len(used) <= self._count + 1:
                break
            if allowed.sum() > THINNING * before:
                penalty *= GROWTH[len(used) < 2 * self._count]
        if len(used) > self._count:
            # The smallest tolls are the likeliest to be missed least.
            without = (np.where(self._site == site, 0, toll) for site in used[-MOST_GIVEN_UP:])
            toll = min(without, key=lambda tolls: self.function.at(tolls, SMOOTH).value)
        return self._descend(toll, np.isin(self._site, self._sites(toll)), 0, SHARP)

    def _descend(self, toll: Floats, allowed: Flags, penalty: float, weight: float) -> Scheme:
        """A few steps of L-BFGS-B on L and the penalty, over the allowed tolls."""
        site, seen = self._site[allowed], list[tuple[float, Scheme]]()
        knee = KNEE * np.bincount(site)

        def merit(x: Floats) -> tuple[float, Floats]:
            tolls = self._rest.copy()
            tolls[allowed] = self._unit * x
            at, size = self.function.at(tolls, weight), knee + totals(site, x)
            value = at.value / self._stake + penalty * np.log(size[knee > 0]).sum()
            seen.append((value, at))
            slope = self._unit * at.slope[allowed] / self._stake + penalty / size[site]
            return value - seen[0][0], slope

        if not allowed.any():
            return self.function.at(self._rest, weight)
        bounds = Bounds(0, self._most[allowed] / self._unit)
        options = {"maxfun": EVALUATIONS}
        minimize(merit, toll[allowed] / self._unit, jac=True, bounds=bounds, options=options)
        return min(seen, key=lambda pair: pair[0])[1]
