"""Local descent over the free prices, with the gradients that each response supplies.

A toll may move no one until it has passed some threshold, so other moves need no gradient.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle, product

import numpy as np
from scipy import sparse
from scipy.ndimage import minimum_filter
from scipy.optimize import Bounds, minimize

from tollset.network.arrays import Floats
from tollset.solvers.bilevel.follower import Finished, Follower
from tollset.solvers.bilevel.prices import Prices
from tollset.solvers.bilevel.problem import Box, LeaderProblem
from tollset.solvers.bilevel.response import Response
from tollset.solvers.bilevel.steps import MOST_STEPS, SETTLED, TrustRegion
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.problem.tolerances import ROUNDING
from tollset.solvers.tolls.problem import SecondStage

# Methods for smooth functions crawl where routes come into use. So a descent also ends when its
# last few equilibria have gained less than these shares: from each start, and then from the best.
EXPLORED, POLISHED = 1e-3, 1e-5
# "A few" are at least so many, and more where they are quick. A descent that only rates a choice
# of the integer variables is brief.
PATIENCE, BRIEF = 8, 3
# The sizes of random starting tolls, as shares of twice the marginal ones.
SHARES = 1.0, 0.5, 0.25
# A start is given up once it lies this many times its recent gain behind the best.
HOPELESS = 3
# A scan takes as many equilibria as would take a second, within these for each price.
LEAST_SCANNED, MOST_SCANNED = 12, 40
# Its values are spread in a geometric series, over this ratio for each one, and at most the second.
RATIO, WIDEST = 1.8, 1e3
# Prices are doubled at most so many times, from this share of a typical step if they are pushed.
MOST_DOUBLINGS, FIRST_PUSH = 16, 1 / 16
# A small move is this share of a price, or of a typical step if that is more.
SMALL = 0.01


class _Settled(Exception):
    pass


def starting_points(starts: list[Floats], box: Box, problem: LeaderProblem) -> Iterator[Floats]:
    """The given starts, and then seeded random ones, with tolls up to twice those of the last."""
    yield from starts
    random, free, is_toll = np.random.default_rng(0), box.free, problem.is_toll
    ideal, rest = abs(starts[-1]) * is_toll, np.clip(problem.initial, box.lower, box.upper)
    usual = ideal[ideal > 0].mean() if ideal.any() else problem.unit
    size = np.where(is_toll, 2 * np.maximum(ideal, usual), problem.unit)
    low, high = np.maximum(box.lower, rest - size)[free], np.minimum(box.upper, rest + size)[free]
    # A few tolls do best well below the marginal ones, so the starts take turns in size.
    for share in cycle(SHARES):
        start = rest.copy()
        start[free] += np.where(is_toll[free], share, 1) * (random.uniform(low, high) - rest[free])
        yield start


class Descent:
    """Within one box. L-BFGS-B where there are only bounds, and otherwise `steps.py`.

    `best` is the best response that it has seen.
    """

    def __init__(self, follower: Follower, base: Response, box: Box) -> None:
        self.follower, self.best, self._last = follower, base, base
        self.prices = Prices.of(follower.rules, box, base)
        self.patience = max(PATIENCE, int(follower.quick))

    def forget(self) -> None:
        """Go on from the follower's best, whose equilibrium may have been solved again."""
        self.best = self._last = self.follower.best

    def explore(self, rival: Response | None = None) -> Response:
        """A short descent from the base, to rate its box or to see if it beats a rival."""
        self.patience = BRIEF
        self.descend(self.best.decision, EXPLORED, rival)
        return self.best

    def descend(self, start: Floats, enough: float, rival: Response | None = None) -> None:
        """From the permitted prices nearest to a decision, for as long as it gains `enough`."""
        prices, at = self.prices, self.nearest(start)
        if at is None or not len(prices):
            return
        limited = prices.rows.shape[0] or prices.soft.any() or at.problem.policy.caps
        limited = limited or (at.problem.holds_goals and len(at.problem.goals))
        if limited or len(at.objectives) > 1 or at.objectives[0].auxiliary(at.decision):
            self.by_steps(at, enough)
        else:
            with suppress(_Settled):
                if not self._converges_within_bounds(at, enough, rival):
                    # Its line search fails at a kink, where a route comes into use.
                    self.by_steps(self.best, enough)

    def by_steps(self, at: Response, enough: float) -> None:
        # Each step has a model of its own, so a few idle ones say more than L-BFGS-B's trials do.
        patience = int(np.clip(self.patience, PATIENCE, 2 * PATIENCE))

        def has_stalled(gains: list[float]) -> bool:
            return len(gains) >= patience and sum(gains[-patience:]) < enough

        method = TrustRegion(self.follower, self.prices, has_stalled)
        self.consider(method.descend(at, is_last=enough <= POLISHED))

    def nearest(self, decision: Floats) -> Response | None:
        x = self.prices.nearest(decision) if len(self.prices) else np.zeros(0)
        known, found = self.best, None if x is None else self.at(x)
        # A descent that has come near the bound goes on, since its tolls lack half their digits.
        if found is not known and self.follower.is_at_bound:
            raise Finished
        return found

    def at(self, x: Floats, near: Response | None = None) -> Response:
        """The response to these prices."""
        decision = self.prices.decision(x)
        for known in self._last, self.best:
            # Scaling a decision and back may round it.
            if np.allclose(decision, known.decision, rtol=ROUNDING, atol=0):
                return known
        self._last = self.consider(self.follower.attempt(decision, near))
        return self._last

    def consider(self, response: Response) -> Response:
        self.best = min(self.best, response, key=lambda own: own.rank)
        return response

    def _converges_within_bounds(
        self, start: Response, enough: float, rival: Response | None
    ) -> bool:
        prices = self.prices
        stake, reached, tried = self.follower.stake, list[float](), list[Floats]()

        def merit(x: Floats) -> tuple[float, Floats]:
            # A line search that is down to such steps only meets the noise of the equilibria.
            if tried and abs(x - tried[-1]).max() < enough / 10 * max(abs(x).max(), 1):
                raise _Settled
            tried.append(x.copy())
            at = self.at(x)
            reached.append(min([at.values[0], *reached[-1:]]))
            if len(reached) > self.patience + 1:
                now, before = reached[-1], reached[-1 - self.patience]
                rivals = (r.values[0] for r in (self.best, rival) if r and r.is_permitted)
                if before - now < max(enough * stake, (now - min(rivals, default=now)) / HOPELESS):
                    raise _Settled
            slope = at.gradient() @ prices.matrix
            return (at.values[0] - start.values[0]) / stake, slope / stake

        options = {"maxiter": MOST_STEPS, "ftol": SETTLED / 10, "maxcor": 30, "gtol": SETTLED}
        first, bounds = prices.of_decision(start.decision), Bounds(prices.lower, prices.upper)
        found = minimize(merit, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return bool(found.success)


def scan(descent: Descent) -> list[Response]:
    """The best points of a grid over one or two prices that no neighbour beats, the best first."""
    follower, prices = descent.follower, descent.prices
    count = int(np.clip(follower.quick, LEAST_SCANNED * len(prices), MOST_SCANNED * len(prices)))
    axes = [_values(descent, j, round(count ** (1 / len(prices)))) for j in range(len(prices))]
    found = dict[tuple[int, ...], Response]()
    # Back and forth, so that each equilibrium starts from its neighbour's.
    places = product(*(range(len(axis)) for axis in axes))
    for place in sorted(places, key=lambda p: (p[0], p[-1] * (-1) ** p[0])):
        x = np.array([axis[i] for axis, i in zip(axes, place, strict=True)])
        if prices.permits(x) and not follower.is_hopeless(prices.decision(x)):
            found[place] = descent.at(x)
    ranked = sorted(found, key=lambda place: found[place].rank)
    order = np.full([len(axis) for axis in axes], len(ranked))
    for number, place in enumerate(ranked):
        order[place] = number
    lowest = minimum_filter(order, 3, mode="nearest") == order
    return [found[place] for place in ranked if lowest[place]]


def _values(descent: Descent, j: int, count: int) -> Floats:
    """About so many values of one price, which are densest near 0."""
    prices = descent.prices
    low, high, problem = prices.lower[j], prices.upper[j], descent.follower.problem
    moves = abs(prices.matrix[:, [j]].toarray().ravel()) * problem.acts
    if np.isfinite(high - low) and not moves[problem.is_toll].any():
        return np.linspace(low, high, count)
    reach, rest = 1 / ((moves / problem.reach).max() or 1), np.clip(0, low, high)
    rooms = [room for room in (low - rest, high - rest) if room]
    values = [np.full(1, rest)]
    for room in rooms:
        each = max((count - 1) // len(rooms), 2)
        ratio = min(RATIO ** (len(prices) ** 1.5 * (each - 1)), WIDEST)
        values.append(rest + np.clip(room, -reach, reach) * np.geomspace(1 / ratio, 1, each))
    return np.unique(np.concatenate(values))


def push(descent: Descent) -> Response | None:
    """Raise the tolls of missed goals along (4.1), by a step that doubles while each stays missed.

    Returns the best point on the way that differs from the start in what it misses.
    """
    at = start = descent.best
    prices = descent.prices
    problem, points = at.problem, at.state.supernetwork.toll_points
    goals, step, seen = problem.goals, np.full(len(problem.goals), FIRST_PUSH), []
    rows = goals.functions.jacobian(at.point[: goals.functions.size])[:, : len(at.state.flow)]
    slopes = sparse.csr_array(points.gradients(rows) @ prices.matrix[problem.is_toll])
    # A goal that none of the tolls is on can only be helped by raising them all. So can one where
    # exempt traffic takes the place of those who pay: it leaves only for roads that they have left.
    aimless = (np.diff(slopes.indptr) == 0) | points.index.of_layers("exempt").any()
    slopes = sparse.diags_array(1 / row_norms(slopes)) @ slopes
    tolled = abs(prices.matrix[problem.is_toll]).sum(axis=0) > 0
    for _ in range(MOST_DOUBLINGS):
        sign = (np.sign(at.limits.excess) * at.limits.missed)[at.limits.weight > 0]
        sign = np.sign(sign.reshape(len(at.cases), -1).sum(axis=0))
        x = prices.of_decision(at.decision)
        change = sign * step @ slopes + tolled * (abs(sign) * step)[aimless].max(initial=0)
        if (moved := prices.projected(x + change)) is None or np.allclose(moved, x):
            break
        at, step = descent.at(moved, at), np.where(sign != 0, 2 * step, step)
        if abs(at.rank.values[2] - start.rank.values[2]) > start.rank.ties[2]:
            seen.append(at)
    return min(seen, key=lambda own: (not own.is_valid, own.rank.values[2]), default=None)


def poll(descent: Descent, margin: float) -> bool:
    """Make a small move in each price, both ways. Says whether one gained more than the margin."""
    at, follower = descent.best, descent.follower
    prices = descent.prices
    x = prices.of_decision(at.decision)
    for j, sign in product(range(len(x)), (1, -1)):
        change = sign * SMALL * max(abs(x[j]), 1) * (np.arange(len(x)) == j)
        moved = prices.projected(x + change)
        if moved is None or follower.is_hopeless(prices.decision(moved)):
            continue
        if descent.at(moved, at).rank.beats(at.rank, margin):
            return True
    return False


def at_same_flows(descent: Descent) -> None:
    """Try the best tolls of the toll set T of the flows that were reached."""
    at, follower = descent.best, descent.follower
    problem, state, objective = at.problem, at.state, at.objectives[0].at_fixed_flows
    acted = problem.acts[~problem.is_toll].any() or len(problem.queues)
    # A spread leaves no room to change tolls at the same flows, though its bins seem to.
    has_bins = state.supernetwork.travellers.has_spread
    if objective is None or acted or has_bins or not at.is_permitted:
        return
    flows = SideConstrainedEquilibrium.without_goals(state, follower.assigner.accuracy)
    found = SecondStage(flows, problem.policy, [objective], free=True).quietly(
        follower.assigner.monitor
    )
    if found is not None:
        change = problem.decision(found.auxiliary, found.toll) - at.decision
        # They stop short of making routes tie, which would send some travellers the other way.
        short = follower.assigner.accuracy.margin * abs(at.decision + change)
        descent.nearest(at.decision + np.sign(change) * np.maximum(abs(change) - short, 0))
