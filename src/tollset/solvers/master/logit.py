"""The master for very many logit routes, whose flows are eliminated in closed form.

With the entropy kept exact and the rest of Newton's model quadratic, the route flows are the logit
loading h(z) at the costs c + Rᵀz. R has a row for each link whose cost rises, and for each goal.
The prices z minimise the convex dual function

    Σ_w d_w/θ ln Σ_r exp(-θ (c + Rᵀz)_r) + z·Rf + ½ Σ z²/weight + Σ max(below z, above z),

where the weight is a link's curvature or a goal's penalty. A projected Newton method (Bertsekas
1982) finds them. Its slopes are exact, but its matrix is estimated from the pairs that matter most,
since a few pairs make most of the trips.

With modes or periods the loading is a nested logit. Elastic demand is one more level, as the
exponential curve that touches the pair's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from tollset.network.arrays import Flags, Floats, Ints, inner, narrow, totals
from tollset.network.paths.kernels import kernel
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.choices import OFF_ZERO
from tollset.solvers.master.newton import Step
from tollset.solvers.master.shifts import squared
from tollset.solvers.problem.costs import Costs, Quadratic, TravelCosts
from tollset.solvers.runtime import Monitor

# With fewer routes, the native master is as quick: by themselves, and nested in other choices.
MANY_ROUTES, MANY_NESTED = 20_000, 1000
# One loading changes the logarithm of a pair's trips by at most this much, which cannot overflow.
MOST_GROWTH = 30
MOST_HALVINGS = 30
# Each Newton step is solved to this share of the error, in at most so many conjugate gradients.
ROUGHNESS, MOST_GRADIENTS = 0.03, 100
# Newton's matrix is summed over a sample of up to so many pairs for each row. It is drawn anew and
# larger after every few steps, and takes all pairs where they are few.
SAMPLES, STEPS_PER_SAMPLE, FEW_PAIRS = (20, 80, 320, 1e6), 5, 5000
MOST_STEPS = len(SAMPLES) * STEPS_PER_SAMPLE


class Saturated(Exception):
    """Goals that nearly empty some routes leave the dual function too flat for Newton's method."""


@dataclass(frozen=True)
class Sample:
    """Some pairs' routes, how many each stands for, and what it adds to each row."""

    routes: Flags
    weight: Floats
    along: sparse.csr_array


class LogitMaster:
    """Its `routes` are all the listed ones, and with elastic demand those of staying at home."""

    def __init__(self, routes: Routes, monitor: Monitor, costs: TravelCosts) -> None:
        s, graph = costs.supernetwork, routes.graph
        assert s.travellers.route_theta is not None
        self._routes, self._monitor, self._proposal = routes, monitor, routes.flow
        self._curves, self._trip_loads = costs.curves, s.index.trips
        self._roads, self._theta = s.index.choices.start, s.travellers.route_theta
        self._travels = np.diff(routes.start) > 0
        self._pair = routes.pair[self._travels]
        # From the inside out, each route's nest and the theta of the choice within that nest.
        self._nests: list[tuple[Ints, Floats]] = []
        theta = np.full(len(self._pair), self._theta)
        of_mode, of_time = (own[self._pair] for own in s.thetas(costs.anchor.least_theta))
        if s.travellers.modes:
            assert graph.nest is not None
            exits = graph.nest[routes.arcs[routes.start[1:][self._travels] - 1]]
            self._nests.append((np.unique(exits, return_inverse=True)[1], theta))
            theta = of_mode
        if s.travellers.time_choice and s.by_period:
            self._nests.append((s.leg_of(self._pair, s.period_of(routes)[self._travels]), theta))
            theta = np.where(of_time > 0, of_time, theta)
        self._nests.append((self._pair, theta))
        # The same for each level's own members. One route of a nest stands for it in the next.
        self._levels: list[tuple[Ints, Floats]] = []
        members: Ints | slice = slice(None)
        for nest, theta in self._nests:
            one = np.zeros(nest.max() + 1, int)
            one[nest] = np.arange(len(nest))
            self._levels.append((nest[members], theta[one]))
            members = one
        self._floor = OFF_ZERO * graph.demand[self._pair]

    @staticmethod
    def suits(routes: Routes, flow: Floats, felt: Costs, costs: TravelCosts) -> bool:
        """Whether these are very many routes, whose choices have no curvature but their own."""
        s = costs.supernetwork
        if not s.has_unique_routes or s.routes is None or costs.choices is None:
            return False
        homes = np.count_nonzero(s.elasticity) if costs.curves else 0
        many = MANY_ROUTES if len(s.routes) == s.graph.choice_count else MANY_NESTED
        if not many < len(s.routes) == len(routes) - homes or len(flow) != s.index.choices.stop:
            return False
        own = np.maximum(costs.choices.slope(flow[s.index.choices]), 0)
        return np.array_equal(felt.curvature(flow)[s.index.choices], own)

    def excess(self, generalised_cost: Floats) -> float:
        return inner(self._routes.above_least(generalised_cost), self._routes.flow)

    def _demand_theta(self, flow: Floats) -> Floats:
        """For each pair, the share of its trips that one more unit of cost deters."""
        if (curves := self._curves) is None:
            return np.zeros(self._routes.graph.pair_count)
        trips = flow[self._trip_loads]
        return (curves.elasticity > 0) / ((trips + OFF_ZERO * curves.trips) * curves.slope(trips))

    def _loading(self, cost: Floats, demand_theta: Floats) -> Routes:
        """The flows at which all routes cost the same, if they now have this generalised cost."""
        routes, demand = self._routes, self._routes.graph.demand
        travels = self._travels if len(self._pair) < len(routes) else slice(None)
        flow, cost = routes.flow[travels] + self._floor, routes.costs(cost)[travels]
        shares = list[Floats]()
        for nest, theta in self._levels:
            share, flow, cost = _logit(flow, cost, nest, theta)
            shares.append(share)
        flow *= np.exp(np.clip(-demand_theta * cost, -MOST_GROWTH, MOST_GROWTH))
        for (nest, _), share in zip(self._levels[::-1], shares[::-1], strict=True):
            flow = share * flow[nest]
        loaded = np.empty(len(routes))
        _meet_demand(
            routes.pair, self._travels, flow, self._floor, demand, demand_theta > 0, loaded
        )
        return routes.carrying(loaded)

    def _sample(self, routes: Routes, rows: sparse.csr_array, rate: Floats) -> Sample:
        """A pair's chance is its part of each row's diagonal times the row's `rate`, summed."""
        leverage = routes.flow * routes.costs(self._theta * rate @ squared(rows))
        chance = np.minimum(routes.carrying(leverage).served(), 1)
        if len(chance) <= FEW_PAIRS:
            chance[:] = 1
        # Evenly spaced draws need no seed, and serve every origin.
        drawn = (np.diff(np.floor(np.cumsum(chance)), prepend=0) > 0) | (chance == 1)
        keep = drawn[routes.pair] & self._travels
        along = routes.select(keep).incidence() @ rows.T
        return Sample(keep, 1 / chance[routes.pair[keep]], narrow(sparse.csr_array(along)))

    def _response(
        self, routes: Routes, sample: Sample, demand_theta: Floats
    ) -> Callable[[Floats], Floats]:
        """From a small rise in the rows' prices to what it takes away from the rows."""
        flow, among = routes.flow[sample.routes] * sample.weight, sample.routes[self._travels]
        thetas = [theta[among] for _, theta in self._nests] + [demand_theta[self._pair[among]]]
        steps = zip(self._nests, pairwise(thetas), strict=True)
        levels = [(nest[among], within - outside) for (nest, _), (within, outside) in steps]
        means = [(group, theta / (totals(group, flow)[group] + 1e-300)) for group, theta in levels]

        def respond(change: Floats) -> Floats:
            moved = flow * (sample.along @ change)
            lost = sum(factor * totals(group, moved)[group] for group, factor in means)
            return np.asarray((self._theta * moved - flow * lost) @ sample.along)

        return respond

    def propose(self, quadratic: Quadratic, multipliers: Floats, tolerance: float) -> Step:
        flow, links = self._routes.loads(), np.flatnonzero(quadratic.curvature[: self._roads])
        demand_theta = self._demand_theta(flow)
        own_rows = sparse.eye_array(len(links), len(flow), format="csr")
        own_rows.indices[:] = links
        rows, none = sparse.vstack([own_rows, quadratic.rows], format="csr"), np.zeros(len(links))
        weight = np.append(quadratic.curvature[links], quadratic.penalty)
        below, above = np.append(none, quadratic.below), np.append(none, quadratic.above)

        def slope_at(price: Floats) -> tuple[Routes, Floats, Floats]:
            """The loading, its loads, and the dual function's least subgradient."""
            routes = self._loading(quadratic.cost + price @ rows, demand_theta)
            reached = rows @ ((loads := routes.loads()) - flow) - price / weight
            limit = np.where(price > 0, above, below)
            return routes, loads, np.where(price, limit, np.clip(reached, below, above)) - reached

        price = np.append(none, multipliers)
        routes, loads, slope = slope_at(price)
        for count in range(MOST_STEPS):
            # No link's cost, and no goal's multiplier, may be wrong by much for its traffic.
            use, variance = abs(rows) @ loads, self._theta * (squared(rows) @ loads)
            error = abs(slope) * np.append(
                weight[: len(links)], 1 / (1e-300 + variance[len(links) :])
            )
            if (count and inner(error, use) <= tolerance) or not self._monitor.remaining:
                self._proposal = routes.flow
                return Step(loads - flow, price[len(links) :])
            if count % STEPS_PER_SAMPLE == 0:
                size = SAMPLES[count // STEPS_PER_SAMPLE]
                sample = self._sample(routes, rows, size / (variance + 1 / weight))
            response = self._response(routes, sample, demand_theta)
            step, unsolved = _newton_step(
                response, weight, variance, slope, (price != 0) | (slope != 0)
            )
            side = np.sign(np.where(price, price, -slope)) * (below < above)
            for _ in range(MOST_HALVINGS):
                trial = np.where(side * (price + step) < 0, 0, price + step)
                found = slope_at(trial)
                if inner(found[2], trial - price) <= max(-inner(slope, trial - price), 0) / 2:
                    break
                step /= 2
            else:
                if unsolved:
                    # Neither is the step Newton's, nor does any part of it gain.
                    raise Saturated
            price, (routes, loads, slope) = trial, found
        raise Saturated

    def advance(self, length: float) -> None:
        self._routes = self._routes.carrying(
            (1 - length) * self._routes.flow + length * self._proposal
        )

    def routes(self) -> Routes:
        return self._routes


def _newton_step(
    response: Callable[[Floats], Floats],
    weight: Floats,
    variance: Floats,
    slope: Floats,
    free: Flags,
) -> tuple[Floats, bool]:
    """With whether it is unsolved. Scaled so that the matrix's diagonal is at most about 1."""
    unit = free / np.sqrt(variance + 1 / weight)

    def times(vector: Floats) -> Floats:
        return np.asarray(unit * (response(unit * vector) + unit * vector / weight))

    hessian = LinearOperator((len(unit), len(unit)), times, dtype=float)
    step, unsolved = cg(hessian, -unit * slope, rtol=ROUGHNESS, maxiter=MOST_GRADIENTS)
    return unit * step, bool(unsolved)


@kernel
def _logit(flow: Floats, cost: Floats, nest: Ints, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """The shares after a rise in costs, with each nest's flow and the rise in its logsum."""
    rise, before, after = np.full(len(theta), np.inf), np.zeros(len(theta)), np.zeros(len(theta))
    share = np.empty(len(flow))
    for i, k in enumerate(nest):
        rise[k] = min(rise[k], cost[i])
    for i, k in enumerate(nest):
        share[i] = flow[i] * np.exp(theta[k] * (rise[k] - cost[i]))
        before[k] += flow[i]
        after[k] += share[i]
    for i, k in enumerate(nest):
        share[i] /= after[k]
    for k in range(len(theta)):
        rise[k] += np.log(before[k] / after[k]) / theta[k]
    return share, before, rise


@kernel
def _meet_demand(
    pair: Ints,
    travels: Flags,
    flow: Floats,
    floor: Floats,
    demand: Floats,
    is_elastic: Flags,
    loaded: Floats,
) -> None:
    """Take the floor off the flows of those who travel. The rest of a pair stay at home."""
    made, i = np.zeros(len(demand)), 0
    for route, w in enumerate(pair):
        if travels[route]:
            loaded[route] = max(flow[i] - floor[i], 0)
            made[w] += loaded[route]
            i += 1
    for route, w in enumerate(pair):
        wanted = min(made[w], demand[w]) if is_elastic[w] else demand[w]
        if not travels[route]:
            loaded[route] = demand[w] - wanted
        elif made[w] > 0:
            loaded[route] *= wanted / made[w]
