"""How an equilibrium responds to its costs, and how a spread itself would load the network.

With Z the differences between used routes, J the Jacobian of the costs and A the queues that have
formed, a change dc in costs moves the flows by Zᵀy and the queues' delays by dμ, where

    Z J Zᵀ y + Z Aᵀ dμ = -Z dc,    A Zᵀ y = 0.

One solve with the transposed matrix gives a function's derivative by every cost at once.

The bins of a spread respond in steps. At the value of time v a route costs t + m / v, with m its
price. Within a bin, the cheapest routes at its two ends and those in use give the efficient
frontier, and its travellers divide at the values of v where two of those tie (Dial 1996). For the
distribution itself, these ties take the place of the differences in price, and each adds its own
stiffness to the diagonal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, splu

from tollset.network.arrays import Flags, Floats, Ints, inner, members, offsets, totals
from tollset.network.paths.differences import detours, differences, distinct, partners, whole_spans
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.network.supernetwork.bins import Need, Quantiles, is_bin
from tollset.network.supernetwork.cases import GivenTrips
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.network.supernetwork.travellers import Part
from tollset.solvers.master.interior_point import DENSE
from tollset.solvers.problem.side_constraints import SideConstraints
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
        pair, value = np.append(ties.pair, self._pair[group]), np.full(len(group), np.nan)
        return Need(
            pair, np.append(abs(ties.misplaced), trips[group]), np.append(ties.value, value)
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


# The matrix is nearly dense. It is factorised as it is up to the first size; and up to the second
# unless it is larger than the number of links, on which Woodbury's identity works instead.
ALWAYS_FACTORISED, MOST_FACTORISED = 200, 4000
# Many differences are sums of others. This share of the diagonal picks one solution.
RIDGE = 1e-10

# A route with less of its pair's demand is a trace that the iterations left, and not in use.
TRACE = 1e-8
# The adjoint solve need not be more exact than the equilibrium that it differentiates.
ADJOINT_ERROR = 1e-7
# A detour of nearly constant cost counts as having this share of the median curvature.
FLAT = 0.1
# The preconditioner has a dense matrix over so many links at most, and damps by this share.
MOST_DENSE, DAMPING = 4000, 1e-5
# The inverse of its blocks has at most so many entries.
MOST_ENTRIES = 20_000_000
# Rounds of iterative refinement, for all functions at once, before GMRES takes each by itself.
REFINEMENTS = 3

# From a vector, or a matrix of columns, to the same.
Operator = Callable[[Floats], Floats]


class Sensitivity:
    """`is_exact` until an iterative solve ends short of its tolerance."""

    def __init__(
        self,
        routes: Routes,
        jacobian: sparse.csr_array,
        queues: sparse.csr_array,
        spread: Loading | None = None,
    ) -> None:
        basic, self.queue_count = partners(routes), queues.shape[0]
        used = routes.flow > TRACE * routes.graph.demand[routes.pair]
        others = np.flatnonzero(used & (basic != np.arange(len(routes))))
        others = others[distinct(routes.key[others] - routes.key[basic[others]])[0]]
        parts = detours(routes, others, routes, basic[others])
        first, _ = distinct(np.minimum(parts.key, -parts.key))
        z = differences(routes, routes, parts.spans[first])
        own = np.zeros(len(first))
        if spread:
            alike, ties = ~spread.stands_for(z), spread.ties
            z = sparse.vstack([z[alike], ties.rows], format="csr")
            own = np.append(own[alike], ties.stiffness)
        self.differences, self.is_exact, count = z, True, len(own)
        self._is_choice = routes.graph.is_choice
        self._nearly: Operator | None = None
        if not count:
            return
        held, diagonal = z @ queues.T, z.power(2) @ abs(jacobian.diagonal())
        typical = np.median(diagonal) or 1.0
        self._stiffness = diagonal + own + FLAT * typical
        of_queues = np.full(queues.shape[0], -1 / typical)
        ridge = np.append(own + RIDGE * (diagonal + typical), RIDGE * of_queues)
        choices, has_queues = routes.graph.is_choice, queues.shape[0] > 0
        moved = np.bincount(z.indices, minlength=len(choices)) > 0
        coupled = abs(jacobian).sum(axis=0) + abs(jacobian).sum(axis=1) > 0
        curved = np.flatnonzero(moved & coupled & ~choices)
        most = MOST_FACTORISED if has_queues else min(len(curved), MOST_FACTORISED)
        if count <= max(most, ALWAYS_FACTORISED):
            self._solve = _factorised(z @ jacobian.T @ z.T, held, ridge)
            return
        transposed, diagonal_part = z.T.tocsr(), sparse.diags_array(ridge)

        def times(vectors: Floats) -> Floats:
            w, delays = np.split(vectors, [count])
            rows = z @ (jacobian.T @ (transposed @ w)) + held @ delays, held.T @ w
            return np.asarray(np.concatenate(rows) + diagonal_part @ vectors)

        if not has_queues and len(curved) <= MOST_DENSE:
            damping = own + DAMPING * (diagonal + typical)
            self._nearly = _near_inverse(z, jacobian, choices, curved, damping)
        scale = sparse.diags_array(1 / np.append(own + diagonal + typical, of_queues))
        self._solve = partial(self._iterated, times, self._nearly or scale.dot)

    def _iterated(self, times: Operator, nearly: Operator, right: Floats) -> Floats:
        columns = right.reshape(len(right), -1)
        found, residual, shape = 0 * columns, columns, (len(right),) * 2
        allowed = ADJOINT_ERROR * np.linalg.norm(columns, axis=0)
        for _ in range(REFINEMENTS if self._nearly else 0):
            found += nearly(residual)
            if (np.linalg.norm(residual := columns - times(found), axis=0) <= allowed).all():
                break
        for j in np.flatnonzero(np.linalg.norm(residual, axis=0) > allowed):
            whole, near = (LinearOperator(shape, way, dtype=float) for way in (times, nearly))
            limits = {"rtol": ADJOINT_ERROR, "restart": 100, "maxiter": 10}
            found[:, j], failure = gmres(whole, columns[:, j], found[:, j], M=near, **limits)
            self.is_exact &= not failure
        return found.reshape(right.shape)

    def compliance(self, costs: sparse.csr_array) -> Floats:
        """For each column of costs, the flow that it moves if each detour responds by itself."""
        if not self.differences.shape[0]:
            return np.zeros(costs.shape[1])
        return np.asarray((1 / self._stiffness) @ (self.differences @ costs).power(2))

    def towards(self, spread: Loading) -> Floats:
        """Newton's step from the bins' flows to the distribution's, along the `differences`."""
        z, ties = self.differences, spread.ties
        if not z.shape[0]:
            return np.zeros(0)
        chooses = abs(z) @ self._is_choice > 0
        right = np.append(-(z @ spread.missed_cost) * chooses, np.zeros(self.queue_count))
        right[z.shape[0] - len(ties.pair) : z.shape[0]] = ties.stiffness * ties.misplaced
        return np.asarray(self._solve(right)[: z.shape[0]])

    def steps(self, costs: sparse.csr_array) -> Floats:
        """For each row of costs, a column of the steps along the `differences` that it causes."""
        z = self.differences
        right = np.vstack([(z @ costs.T).toarray(), np.zeros((self.queue_count, costs.shape[0]))])
        return np.asarray(-self._solve(right)[: z.shape[0]])

    def by_costs(self, by_flows: Floats, by_delays: Floats, roughly: bool = False) -> Floats:
        """A function's derivatives by the costs, from those by the flows and the queues' delays.

        Several functions have a row each.
        """
        z = self.differences
        if not z.shape[0]:
            return np.zeros(by_flows.shape)
        right = np.concatenate([z @ by_flows.T, by_delays.T])
        if roughly and self._nearly:
            return np.asarray(-self._nearly(right).T @ z)
        return np.asarray(-self._solve(right)[: z.shape[0]].T @ z)


def sensitivity_at(
    state: Equilibrium,
    queues: SideConstraints,
    forward: bool = False,
    stiffer: Floats | None = None,
) -> tuple[sparse.csr_array, Sensitivity]:
    """With the costs' Jacobian. A `forward` one turns changes in costs into those in flows."""
    jacobian = state.costs.jacobian(state.flow)[:, : len(state.flow)]
    formed = queues.functions.jacobian(state.flow)[state.delays != 0]
    felt = jacobian if stiffer is None else jacobian + sparse.diags_array(stiffer)
    return jacobian, Sensitivity(
        state.routes, sparse.csr_array(felt.T if forward else felt), formed
    )


def _factorised(matrix: sparse.csr_array, held: sparse.csr_array, ridge: Floats) -> Operator:
    """The solve with the whole matrix, which has the queues' rows as a border."""
    if held.shape[1]:
        matrix = sparse.block_array([[matrix, held], [held.T, None]])
    if matrix.nnz < DENSE * len(ridge) ** 2:
        solve: Operator = splu(sparse.csc_array(matrix + sparse.diags_array(ridge))).solve
        return solve
    dense = matrix.toarray(order="F")
    dense[np.diag_indices_from(dense)] += ridge
    return partial(lu_solve, lu_factor(dense, True, check_finite=False), check_finite=False)


def _near_inverse(
    z: sparse.csr_array, jacobian: sparse.csr_array, choices: Flags, curved: Ints, damping: Floats
) -> Operator:
    """The inverse of B + Z Jᵀ Zᵀ by Woodbury's identity, with J the Jacobian on the `curved` links.

    B is what choices add, which is a block for each pair, and a little damping.
    """
    of_choices = z @ sparse.diags_array(jacobian.diagonal() * choices) @ z.T
    inverse = _block_inverse(sparse.csc_array(of_choices + sparse.diags_array(damping)))
    if not len(curved):
        return lambda v: np.asarray(inverse @ v)
    on_links, slopes = z[:, curved], jacobian[curved][:, curved].T
    spread = sparse.csr_array(inverse @ on_links)
    capacitance = (slopes @ (on_links.T @ spread)).toarray() + np.eye(len(curved))
    factor = lu_factor(capacitance, overwrite_a=True, check_finite=False)
    return lambda v: np.asarray(
        inverse @ v - spread @ lu_solve(factor, slopes @ (spread.T @ v), check_finite=False)
    )


def _block_inverse(matrix: sparse.csc_array) -> sparse.csr_array:
    """One solve gives the same column of every block. If blocks are huge, the diagonal must do."""
    block = connected_components(matrix, directed=False)[1]
    size, order = np.bincount(block), np.argsort(block, kind="stable")
    if size.max() == 1 or len(block) * size.max() > MOST_ENTRIES:
        return sparse.diags_array(1 / abs(matrix.diagonal())).tocsr()
    start, place = offsets(size), np.zeros(len(block), int)
    place[order] = np.arange(len(block)) - start[block[order]]
    solved = splu(matrix).solve(np.eye(size.max())[place])
    rows, columns = np.repeat(np.arange(len(block)), size[block]), order[members(start, block)]
    return sparse.csr_array((solved[rows, place[columns]], (rows, columns)), matrix.shape)
