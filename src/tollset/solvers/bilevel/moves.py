"""The moves of the discrete search, the most promising first.

Moving tolls and actions by δ changes the objective by about g·δ + δᵀHδ / 2. The gradient g comes
from the adjoint solve. H is at first a diagonal, from the traffic that each toll diverts. For swaps
of one site for another it is the Gauss-Newton matrix, so that the other tolls can follow (Hassibi
and Stork 1993, Optimal Brain Surgeon).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from tollset.network.arrays import Floats
from tollset.solvers.bilevel.problem import Box
from tollset.solvers.bilevel.response import Response

# For BPR's power of 4, total cost curves between 2 and 5 times as much as the link costs rise.
STIFFNESS = 3
# A toll that moves no one yet counts as moving this share of what the average one does.
IDLE = 0.01
# A move goes at least this share of its variable's range, which is far above a MIP's tolerance.
LEAST_MOVE = 1e-4
# A toll whose gradient shows nothing is tried at this share of its first-best value.
PROBE = 0.5
# Swaps bring in one of so many sites, each for one of so many in use.
NEWCOMERS, LEAVERS = 60, 3
# This share of the diagonal estimate keeps steps short where the routes in use show no curvature.
DAMPING = 0.03
# A wish for the decision, and the bounds that some of its variables must keep.
Move = tuple[Floats, dict[int, tuple[float, float]]]


def curvatures(at: Response, reach: Box, stake: float) -> Floats:
    """The diagonal of H: for each action and toll, and 0 for a variable that only serves rules."""
    problem, count = at.problem, len(at.problem.names)
    span = (reach.upper - reach.lower)[:count]
    span = np.where(np.isfinite(span) & (span > 0), span, problem.unit[:count])
    acts, compliance = problem.acts[:count], at.compliance
    usual = compliance[compliance > 0].mean() if compliance.any() else 1.0
    return np.append(
        acts * stake / span**2 / (acts.sum() or 1), STIFFNESS * (compliance + IDLE * usual)
    )


@dataclass(frozen=True, eq=False)
class Moves:
    """From a response, whose choice leaves the `box`, to anywhere within `reach`.

    `ideal` holds the tolls of the best flows.
    """

    at: Response
    box: Box
    reach: Box
    curvature: Floats
    ideal: Floats

    @cached_property
    def _gradient(self) -> Floats:
        return self.at.merit_gradient()

    @cached_property
    def _step(self) -> Floats:
        step = -self._gradient / np.where(self.curvature > 0, self.curvature, np.inf)
        # A toll may gain nothing until it is large enough to bring a new route into use.
        blind = (self.at.decision == 0) & (step * np.sign(self.ideal) <= IDLE * abs(self.ideal))
        step = np.where(blind & (self.ideal != 0), PROBE * self.ideal, step)
        return np.clip(
            step, self.reach.lower - self.at.decision, self.reach.upper - self.at.decision
        )

    @cached_property
    def _ranked(self) -> list[tuple[int, int]]:
        """The variables that the present choice holds back, each with a direction."""
        x, step, gradient = self.at.decision, self._step, self._gradient
        gain = np.maximum(-(gradient + self.curvature * step / 2) * step, 0)
        held = {
            1: (x >= self.box.upper) & (x < self.reach.upper),
            -1: (x <= self.box.lower) & (x > self.reach.lower),
        }
        moves = [
            (-gain[j] * (sign * step[j] > 0), -sign * step[j], j, sign)
            for sign, flags in held.items()
            for j in np.flatnonzero(flags & (self.curvature > 0)).tolist()
        ]
        return [(j, sign) for *_, j, sign in sorted(moves)]

    @cached_property
    def weakest(self) -> list[int]:
        """The tolls and actions in use, from the one that would be missed least."""
        x = self.at.decision
        used = np.flatnonzero((x != 0) & (self.curvature > 0))
        return [int(j) for j in used[np.argsort((self.curvature * x**2)[used], kind="stable")]]

    def _move(self, chosen: list[tuple[int, int]], dropped: list[int], far: bool = True) -> Move:
        x, span = self.at.decision, self.reach.upper - self.reach.lower
        wish, forced = x.copy(), dict.fromkeys(dropped, (0.0, 0.0))
        for j, sign in chosen:
            least = (
                1
                if self.at.problem.integer[j]
                else LEAST_MOVE * (span[j] if span[j] < np.inf else 1)
            )
            wish[j] += sign * max(far * sign * self._step[j], least)
            forced[j] = (x[j] + least, np.inf) if sign > 0 else (-np.inf, x[j] - least)
        return wish, forced

    def promising(self, batch: int) -> Iterator[Move]:
        """First so many moves at once, then ever fewer, and then single ones and swaps."""
        while batch:
            yield self._move(self._ranked[:batch], [])
            batch //= 2
        swaps = self._swaps()
        for moves in zip_longest(swaps, swaps, swaps, self._single()):
            yield from filter(None, moves)

    def _single(self) -> Iterator[Move]:
        """The MIP drops the weakest if it must. The weakest few are also dropped by name."""
        ranked, weakest = self._ranked, self.weakest
        for depth in range(len(ranked) + len(weakest)):
            for one in ranked[2 * depth : 2 * depth + 2]:
                yield self._move([one], [])
                if not len(self.box.free):
                    yield self._move([one], [], far=False)
            for one, other in zip(ranked, reversed(weakest[: depth + 1]), strict=False):
                if one[0] != other:
                    yield self._move([one], [other])

    def _swaps(self) -> Iterator[Move]:
        """One site for another, with the remaining tolls at their best in the quadratic model."""
        at, x, count = self.at, self.at.decision, len(self.at.problem.names)
        used = [j for j in self.box.free.tolist() if j >= count and x[j]]
        new = [(j, sign) for j, sign in self._ranked if j >= count and not x[j]][:NEWCOMERS]
        if not at.has_hessian or not used or not at.is_permitted:
            return
        among = np.array(used + [j for j, _ in new])
        hessian = at.hessian(among - count) + np.diag(DAMPING * self.curvature[among])
        found = []
        for k, (j, sign) in enumerate(new, len(used)):
            own = np.append(np.arange(len(used)), k)
            inverse, gradient = np.linalg.inv(hessian[np.ix_(own, own)]), self._gradient[among[own]]
            best = x[among[own]] - inverse @ gradient
            change = (best**2 / inverse.diagonal() - gradient @ inverse @ gradient)[:-1] / 2
            tolls = best - inverse * (best / inverse.diagonal())[:, None]
            useful = np.flatnonzero(sign * tolls[:-1, -1] > 0)
            for i in useful[np.argsort(change[useful])[:LEAVERS]].tolist():
                found.append((change[i], j, sign, used[i], among[own], tolls[i]))
        for _, j, sign, leaver, variables, tolls in sorted(found, key=lambda swap: swap[0]):
            wish, forced = self._move([(j, sign)], [leaver])
            wish[variables] = tolls
            yield wish, forced
