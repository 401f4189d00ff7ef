"""The leader's integer choices: all of them where they are few, and otherwise a local search.

Each choice of the integer variables leaves a box of continuous ones, for a short descent from the
last equilibrium. The search adds, drops and swaps (Teitz and Bart 1968), the most promising
first. A MIP finds the permitted decision that makes each move and disturbs the rest
least, so the search needs to know nothing of the rules.

Moving tolls and actions by δ changes the objective by about g·δ + δᵀHδ / 2. The gradient g comes
from the adjoint solve. H is a diagonal, from the traffic that each toll diverts. Where the
objective is a total cost, `value_function` finds the sites to start from.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from tollset.network.arrays import Floats
from tollset.solvers.bilevel.descent import EXPLORED, PATIENCE, POLISHED, Descent, starting_points
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.prices import LinearRules
from tollset.solvers.bilevel.problem import Box
from tollset.solvers.bilevel.response import Rank, Response
from tollset.solvers.bilevel.value_function import SiteSearch, ValueFunction

# For BPR's power of 4, total cost curves between 2 and 5 times as much as the link costs rise.
STIFFNESS = 3
# A toll that moves no one yet counts as moving this share of what the average one does.
IDLE = 0.01
# A move goes at least this share of its variable's range, which is far above a MIP's tolerance.
LEAST_MOVE = 1e-4
# A toll whose gradient shows nothing is tried at this share of its first-best value.
PROBE = 0.5
# A wish for the decision, and the bounds that some of its variables must keep.
Move = tuple[Floats, dict[int, tuple[float, float]]]
# The search for sites ends after so many rounds without a gain.
MOST_IDLE = 15
# It also ends after as many values of L as there are attempts in so many seconds, or so many.
SITE_SECONDS, MOST_VALUES = 40, 1200
# Choices are all tried if their equilibria would take about so many seconds, and are no more than
# the second figure. A descent counts as so many equilibria.
AFFORDABLE_SECONDS, MOST_EQUILIBRIA, DESCENT = 6, 6000, 20
# With more integer variables than this, even finding that the choices are too many takes long.
MOST_ENUMERATED_VARIABLES = 400
# So many of the best choices get a full descent from all starts in the end.
FINALISTS = 4
# A search ends after this many moves in a row have failed: more where equilibria are quick.
LEAST_PATIENCE, MOST_PATIENCE = 10, 30
# A gain below this share of what is at stake is not worth a further round.
NOTICEABLE = 1e-4
# Sites that are added together cannot see each other, so few are.
MOST_AT_ONCE = 8
# For each start beyond the first, so many sites are barred in turn.
BARS = 2
# A value or a weight that should hardly count gets this share of those that do.
SMALL = 0.01
# Tolls that permit a goal exactly often miss it once rounded, so their multiples are tried too.
MULTIPLES = 1.0, 1.5, 3.0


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
            shortest = LEAST_MOVE * (span[j] if span[j] < np.inf else 1)
            least = 1 if self.at.problem.integer[j] else shortest
            wish[j] += sign * max(far * sign * self._step[j], least)
            forced[j] = (x[j] + least, np.inf) if sign > 0 else (-np.inf, x[j] - least)
        return wish, forced

    def promising(self, batch: int) -> Iterator[Move]:
        """First so many moves at once, then ever fewer, and then single ones and swaps."""
        while batch:
            yield self._move(self._ranked[:batch], [])
            batch //= 2
        # The MIP drops the weakest if it must. The weakest few are also dropped by name.
        ranked, weakest = self._ranked, self.weakest
        for depth in range(len(ranked) + len(weakest)):
            for one in ranked[2 * depth : 2 * depth + 2]:
                yield self._move([one], [])
                if not len(self.box.free):
                    yield self._move([one], [], far=False)
            for one, other in zip(ranked, reversed(weakest[: depth + 1]), strict=False):
                if one[0] != other:
                    yield self._move([one], [other])


class DiscreteSearch:
    """`tried` holds the rank and the decision of the best response for each choice so far.

    `least` gives the tolls of least revenue for the best flows, if it can.
    """

    def __init__(self, follower: Follower, least: Callable[[], Floats | None]) -> None:
        self.follower, self.problem, self.stake = follower, follower.problem, follower.stake
        self.monitor, self.rules = follower.assigner.monitor, follower.rules
        self.tried: dict[bytes, tuple[Rank, Floats]] = {}
        # Whether each choice was judged without error, since it left nothing else to choose.
        self.is_exact = True
        self._base, self._least = follower.best, least
        self._margin = NOTICEABLE * follower.objectives[-1].stake
        self._descents = int(min(AFFORDABLE_SECONDS * follower.quick, MOST_EQUILIBRIA)) // DESCENT
        self._patience = int(np.clip(3 * self._descents, LEAST_PATIENCE, MOST_PATIENCE))
        self._ideal = np.zeros(len(self.problem.initial))
        reach = self.rules.tightened(self.problem.lower, self.problem.upper)
        self._reach = Box(*reach, self.problem.box.binding) if reach else self.problem.box

    def search(self, starts: list[Floats], count: int) -> int | None:
        """Returns the number of choices, if all were tried."""
        self._ideal = starts[-1] - self.problem.initial
        if (choices := self._few_choices()) is None:
            self._local_searches(starts, count)
        else:
            each = int(np.clip(self._descents // (len(choices) or 1), 2, 4 * count))
            for choice in choices:
                self._survey(choice, starts, each)
        self._finish(starts, count)
        return None if choices is None else len(choices)

    def _few_choices(self) -> list[Floats] | None:
        if self.problem.integer.sum() > MOST_ENUMERATED_VARIABLES:
            return None
        rules = self.rules.with_all_sites_open()
        if (first := self._nearest(self._base, (self.problem.initial, {}), rules)) is None:
            return rules.choices(self._descents)
        box = self.rules.box(first)
        return rules.choices(max(self._descents, 2) * (1 if box and len(box.free) else DESCENT))

    def _survey(self, choice: Floats, starts: list[Floats], count: int) -> None:
        """Short descents within one choice from so many starts."""
        if (box := self.rules.box(choice)) is not None:
            self._try(np.where(self.problem.integer, choice, starts[-1]))
            others = starting_points(starts, box, self.problem) if len(box.free) else iter(())
            for start in islice(others, count):
                if start is not starts[-1]:
                    self._try(np.where(self.problem.integer, choice, start))

    def _key(self, decision: Floats) -> bytes:
        return np.round(decision[self.problem.integer]).astype(np.int64).tobytes()

    def _try(self, decision: Floats, rival: Response | None = None) -> Response | None:
        """A short descent within a decision's choice, unless that is known to lose to the rival."""
        key, box = self._key(decision), self.rules.box(decision)
        if box is None:
            return None
        if rival and key in self.tried:
            rank, decision = self.tried[key]
            if not rank.beats(rival.rank, self._margin):
                return None
        decision = np.clip(decision, box.lower, box.upper)
        if not len(box.free) and self.follower.is_hopeless(decision):
            return None
        response = self.follower.attempt(decision)
        self.is_exact &= all(own.state.stop is None for own in response.cases) and not len(box.free)
        response = Descent(self.follower, response, box).explore(rival)
        if key not in self.tried or response.rank < self.tried[key][0]:
            self.tried[key] = response.rank, response.decision
        return response

    def _finish(self, starts: list[Floats], count: int) -> None:
        """Full descents within the best few choices; within the very best, if they are dear."""
        quick = self._descents >= FINALISTS * count
        for _, decision in sorted(self.tried.values(), key=lambda t: t[0])[
            : FINALISTS if quick else 1
        ]:
            if (box := self.rules.box(decision)) is not None and len(box.free):
                descent = Descent(self.follower, self.follower.attempt(decision), box)
                full, descent.patience = descent.patience, PATIENCE
                for start in islice(starting_points(starts, box, self.problem), count * quick):
                    descent.descend(start, EXPLORED)
                descent.patience = full
                descent.descend(descent.best.decision, POLISHED)

    def _local_searches(self, starts: list[Floats], count: int) -> None:
        """From the permitted decision nearest to each start, and then on from the best end."""
        multiples = MULTIPLES if len(self.problem.goals) else MULTIPLES[:1]
        wishes = [
            np.where(self.problem.is_toll, k * start, start) for start in starts for k in multiples
        ]
        nearest = (self._nearest(None, (wish, {})) for wish in wishes)
        found = [r for d in nearest if d is not None and (r := self._try(d)) is not None]
        found.sort(key=lambda response: response.rank)
        if (thinned := self._thinned(starts[-1], count)) and not len(self.problem.goals):
            if self._patience > LEAST_PATIENCE:
                self._improved(min(thinned + found, key=lambda response: response.rank))
            return
        # The start without tolls has gained least so far, but it is the least biased.
        best = sorted([*thinned, *found[:1]], key=lambda r: r.rank)[:1]
        ends = [self._improved(response) for response in dict.fromkeys(best + found[-1:])]
        if ends and self._patience > LEAST_PATIENCE:
            self._escape(min(ends, key=lambda response: response.rank), BARS * (count - 1))

    def _thinned(self, ideal: Floats, starts: int) -> list[Response]:
        """The best schemes on the value function, where the rules leave room for fewer sites."""
        is_toll, site = self.problem.is_toll, self._base.state.supernetwork.toll_points.site
        if not ValueFunction.exists(self._base):
            return []
        if (nearest := self._nearest(None, (ideal, {}))) is None:
            return []
        most = np.clip(ideal, self._reach.lower, self._reach.upper)
        movable = (self._reach.lower <= 0)[is_toll] & (site >= 0)
        count, wanted = (len(set(site[movable & (x[is_toll] > 0)])) for x in (nearest, most))
        if not 0 < count < wanted:
            return []
        search, found, idle = SiteSearch(self.follower, self._base, self._reach, count), [], 0
        for toll in search.schemes(
            self._least if starts > 1 and self._descents > FINALISTS else None
        ):
            idle = idle + 1 if toll is None else 0
            if toll is not None:
                decision = self._nearest(None, (np.append(ideal[~is_toll], toll), {}))
                found.append(None if decision is None else self._try(decision))
            is_spent = search.function.count > min(SITE_SECONDS * self.follower.quick, MOST_VALUES)
            if starts == 1 or is_spent or idle >= MOST_IDLE or self.follower.is_at_bound:
                break
        return list(filter(None, found))

    def _escape(self, best: Response, count: int) -> None:
        """Bar the tolls and actions in use, one at a time, so that the others must rearrange."""
        done: list[int] = []
        while len(done) < count and (
            left := [j for j in self._moves(best).weakest if j not in done]
        ):
            done.append(barred := left[0])
            decision = self._nearest(best, (best.decision, {barred: (0.0, 0.0)}))
            if decision is not None and (response := self._try(decision)) is not None:
                found = self._improved(response, barred)
                if found.rank.beats(best.rank, self._margin):
                    best = self._improved(found)

    def _improved(self, current: Response, barred: int | None = None) -> Response:
        """Take the first move that gains, until none of the most promising does."""
        batch, patience = 1, self._patience if barred is None else LEAST_PATIENCE
        bar = {} if barred is None else {barred: (0.0, 0.0)}
        while True:
            # Moves that lead to a known choice cost little, so some more are looked at.
            moves = islice(self._moves(current, barred).promising(batch), 3 * patience)
            decisions = (self._nearest(current, (wish, forced | bar)) for wish, forced in moves)
            tries = (self._try(d, current) for d in decisions if d is not None)
            for number, found in enumerate(islice(filter(None, tries), patience)):
                if found.rank.beats(current.rank, self._margin):
                    # Moves go in ever larger batches for as long as those succeed at once.
                    current, batch = found, 1 if number else min(2 * batch, MOST_AT_ONCE)
                    break
            else:
                return current

    def _moves(self, at: Response, barred: int | None = None) -> Moves:
        box, reach = self.rules.box(at.decision), self._reach
        assert box is not None
        curvature = curvatures(at, reach, self.stake)
        if barred is not None:
            curvature[barred] = 0
        return Moves(at, box, reach, curvature, self._ideal)

    def _nearest(
        self, at: Response | None, move: Move, rules: LinearRules | None = None
    ) -> Floats | None:
        """At a response, giving up a value x costs about h x² / 2. Without one, it costs x."""
        self.follower.spend(0)
        (wish, forced), weight = move, self.problem.acts.astype(float)
        if at is not None:
            size = abs(np.where(self.problem.integer, 1, wish))
            weight = curvatures(at, self._reach, self.stake) * np.maximum(size, SMALL * size.max())
        # Among equals, the choice stays as it is.
        weight = np.where(weight > 0, weight, SMALL**2 * weight[weight > 0].min(initial=1))
        found = (rules or self.rules).nearest(wish, weight, self.monitor.remaining, forced)
        # The MIP is solved roughly, so where its choice leaves room the wish itself is better.
        if found is None or (box := self.rules.box(found)) is None or box.binding.any():
            return found
        return np.clip(wish, box.lower, box.upper)
