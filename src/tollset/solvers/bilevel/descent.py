"""Local descent over the free prices, with the gradients that each response supplies."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle

import numpy as np
from scipy.optimize import Bounds, minimize

from tollset.network.arrays import Floats
from tollset.solvers.bilevel.follower import Finished, Follower
from tollset.solvers.bilevel.prices import Prices
from tollset.solvers.bilevel.problem import Box, LeaderProblem
from tollset.solvers.bilevel.response import Response
from tollset.solvers.bilevel.steps import MOST_STEPS, SETTLED, TrustRegion
from tollset.solvers.problem.tolerances import ROUNDING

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
        limited = prices.rows.shape[0] or prices.soft.any() or at.problem.cost_limit is not None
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

        found = minimize(
            merit,
            prices.of_decision(start.decision),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(prices.lower, prices.upper),
            options={"maxiter": MOST_STEPS, "ftol": SETTLED / 10, "maxcor": 30, "gtol": SETTLED},
        )
        return bool(found.success)
