"""Moves that need no gradient. A toll may move no one until it has passed some threshold."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.ndimage import minimum_filter

from tollset.network.arrays import Floats
from tollset.solvers.bilevel.descent import Descent
from tollset.solvers.bilevel.response import Response
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.solution import SideConstrainedEquilibrium
from tollset.solvers.tolls.problem import SecondStage

# A scan takes as many equilibria as would take a second, within these for each price.
LEAST_SCANNED, MOST_SCANNED = 12, 40
# Its values are spread in a geometric series, over this ratio for each one, and at most the second.
RATIO, WIDEST = 1.8, 1e3
# Prices are doubled at most so many times, from this share of a typical step if they are pushed.
MOST_DOUBLINGS, FIRST_PUSH = 16, 1 / 16
# A small move is this share of a price, or of a typical step if that is more.
SMALL = 0.01
# Tolls stop this share short of making routes tie, since travellers could break a tie either way.
SHORT_OF_TIE = 1e-7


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
    # A goal that none of the tolls is on can only be helped by raising them all.
    aimless = np.diff(slopes.indptr) == 0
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
        descent.nearest(at.decision + (1 - SHORT_OF_TIE) * change)
