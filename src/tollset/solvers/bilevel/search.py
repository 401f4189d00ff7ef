"""One search on real equilibria, from its starts to what it has shown."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from tollset.network.arrays import Floats
from tollset.notes import Stop, note
from tollset.solvers.bilevel.descent import (
    EXPLORED,
    PATIENCE,
    POLISHED,
    Descent,
    at_same_flows,
    poll,
    push,
    scan,
    starting_points,
)
from tollset.solvers.bilevel.discrete import DiscreteSearch
from tollset.solvers.bilevel.follower import Finished, Follower
from tollset.solvers.bilevel.response import Response
from tollset.solvers.problem.compilation import Findings, Score

# The range of so many prices is scanned.
MOST_SCANNED_PRICES = 2
# A small move must gain this share of what is at stake to count. So many may, before the end.
NOTICEABLE, MOST_POLLS = 1e-6, 8
# Small moves are tried in so many prices at least, and in more where equilibria are quick.
LEAST_POLLED = 8
# With fewer equilibria to a second, the first tolls that meet the goals are only improved on.
DEAR = 100


class Found(NamedTuple):
    """`is_complete` if every decision within the problem's bounds was judged."""

    best: Response
    findings: Findings
    is_complete: bool


def search(
    follower: Follower,
    starts: list[Floats],
    count: int,
    cheapest: Callable[[], Floats | None] = lambda: None,
) -> Found:
    """From the follower's best and `count` starts: these, and then random ones like the last.

    `cheapest` may give the tolls of least revenue for the best flows.
    """
    problem, tried, exact, is_local = follower.problem, None, False, False
    with suppress(Finished):
        if problem.integer.any():
            discrete = DiscreteSearch(follower, cheapest)
            tried = discrete.search(starts, max(count, 1))
            exact = tried is not None and discrete.is_exact
        else:
            descent = Descent(follower, follower.best, problem.box)
            if not len(descent.prices):
                descent.descend(starts[0], EXPLORED)
                exact = all(own.state.stop is None for own in descent.best.cases)
            else:
                descent.nearest(starts[0])
                if count:
                    with follower.roughly() if follower.quick < PATIENCE else nullcontext():
                        _from_all_starts(descent, starts, count)
                    descent.forget()
                is_local = _polished(descent)
    best, accuracy = follower.best, follower.assigner.accuracy
    scores = _scores(best, follower.bound, exact)
    proven = best.is_permitted and all(score.is_closed(accuracy) for score in scores)
    notes = [note("search_cut_short", reason=follower.stop)] * bool(follower.stop and not proven)
    if tried is not None:
        notes.append(note("all_choices_tried" if exact else "all_choices_descended", count=tried))
    if best.is_permitted and not proven:
        notes.append(note("local_optimum" if is_local else "best_found"))
    bound, first = scores[0].valid_bound(accuracy), scores[0]
    figures: dict[str, float | None] = {
        "bound_distance": None if bound is None else abs(first.value - bound) / (first.size or 1)
    }
    if problem.integer.any():
        figures["discrete_proven"] = tried is not None or proven
    exhausted = follower.stop in (None, Stop.BUDGET)
    findings = Findings(
        scores=scores, exhausted=exhausted, searched=True, figures=figures, notes=tuple(notes)
    )
    return Found(best, findings, exact)


def _scores(best: Response, bound: float, exact: bool) -> tuple[Score, ...]:
    """The bound is for flows that meet the goals, and on the first objective."""
    scores = list[Score]()
    for objective in best.objectives:
        value = objective.sense * objective.value(best)
        least = value if exact else -np.inf if scores else bound
        known = objective.sense * least if best.is_permitted and np.isfinite(least) else None
        scores.append(
            Score(objective.sense * value + 0.0, objective.sense, known, objective.size(best))
        )
    return tuple(scores)


def _from_all_starts(descent: Descent, starts: list[Floats], count: int) -> None:
    follower, prices = descent.follower, descent.prices
    points = starting_points(starts, prices.box, follower.problem)
    # An objective of the tolls alone rules out most starts, once any tolls meet the goals.
    is_foreseen = follower.objectives[0].foreseen(starts[0]) is not None
    if is_foreseen:
        if follower.best.state.supernetwork.index.of_layers("exempt").any():
            _pushed(descent)
        descent.descend(next(points), EXPLORED)
        _pushed(descent)
    if len(prices) <= MOST_SCANNED_PRICES:
        given = [descent.nearest(start) for start in starts * (not is_foreseen)]
        best = sorted(filter(None, [*given, *scan(descent)]), key=lambda own: own.rank)
        # Where equilibria are dear, the scan has used what further descents would.
        points = (
            own.decision for own in dict.fromkeys(best[: count if follower.quick > PATIENCE else 1])
        )
    for start in islice(points, count):
        content = is_foreseen and descent.best.is_permitted and follower.quick < DEAR
        if content or follower.is_at_bound:
            break
        descent.descend(start, EXPLORED)
    _pushed(descent)


def _pushed(descent: Descent) -> None:
    """Cross any plateau on which the goals are missed, for as long as that gains."""
    while (before := descent.best).rank.values[2] and (at := push(descent)) is not None:
        descent.descend(at.decision, EXPLORED)
        if not descent.best.rank.values[2] < (1 - EXPLORED) * before.rank.values[2]:
            return


def _polished(descent: Descent) -> bool:
    """Finish the best descent. Says whether small moves were shown to gain nothing."""
    follower, margin = descent.follower, NOTICEABLE * descent.best.objectives[-1].stake
    descent.descend(descent.best.decision, POLISHED)
    at_same_flows(descent)
    if follower.is_at_bound or len(descent.prices) > max(LEAST_POLLED, follower.quick / 2):
        return False
    for _ in range(MOST_POLLS):
        if not poll(descent, margin):
            return all(own.sensitivity.is_exact for own in descent.best.cases)
        descent.by_steps(descent.best, POLISHED)
        at_same_flows(descent)
    return False
