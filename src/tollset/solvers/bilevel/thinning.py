"""A start for the choice of sites, by backward elimination.

Adding one site at a time cannot find a screenline, whose tolls gain only together. So this starts
with too many tolls, and removes those that are missed least while the others follow. Removing toll
j costs about x_j² / (2 (H⁻¹)_jj), with H the Gauss-Newton matrix (Hassibi and Stork 1993).
"""

import numpy as np

from tollset.network.arrays import Floats
from tollset.solvers.bilevel.descent import Descent
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.moves import DAMPING, curvatures
from tollset.solvers.bilevel.problem import Box
from tollset.solvers.bilevel.response import Response

# The start has so many times the tolls that may stay, within a limit on the dense matrix H.
SURPLUS, MOST_TOLLS = 8, 400
# A round removes this share of the tolls, before the equilibrium corrects the quadratic model.
ROUND = 0.12


def thinned(follower: Follower, ideal: Floats, reach: Box, count: int, stake: float) -> Floats:
    """A decision with `count` tolls, from the `ideal` one. It need not keep the rules."""
    follower, actions = follower.without_rules(), len(follower.problem.names)
    at = follower.attempt(np.clip(ideal, reach.lower, reach.upper))
    worth = (curvatures(at, reach, stake) * at.decision**2)[actions:]
    decision = at.decision.copy()
    decision[actions + np.argsort(-worth)[max(min(SURPLUS * count, MOST_TOLLS), count) :]] = 0
    while True:
        used = (decision != 0) & (np.arange(len(decision)) >= actions)
        lower, upper = (np.where(used, side, decision) for side in (reach.lower, reach.upper))
        box = Box(lower, upper, np.zeros(0, bool))
        at = Descent(follower, follower.attempt(decision), box).explore()
        if (left := int(np.count_nonzero(at.state.toll))) <= count:
            return at.decision
        decision = _without_weakest(at, min(int(ROUND * left) or 1, left - count), reach, stake)


def _without_weakest(at: Response, count: int, reach: Box, stake: float) -> Floats:
    actions, points = len(at.problem.names), np.flatnonzero(at.state.toll)
    damping = DAMPING * curvatures(at, reach, stake)[actions + points]
    inverse = np.linalg.inv(at.hessian(points) + np.diag(damping))
    toll, kept = at.state.toll[points], np.ones(len(points), bool)
    for _ in range(count):
        j = np.flatnonzero(kept)[np.argmin(toll[kept] ** 2 / inverse.diagonal()[kept])]
        follows = inverse[j] / inverse[j, j]
        toll, inverse = toll - toll[j] * follows, inverse - np.outer(inverse[j], follows)
        kept[j] = False
    decision = at.decision.copy()
    decision[actions + points] = toll * kept
    return np.clip(decision, reach.lower, reach.upper)
