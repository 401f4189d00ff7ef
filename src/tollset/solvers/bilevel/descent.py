"""Local descent over the leader's decision, with the gradients that the follower supplies."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

from tollset.network.arrays import Floats, Ints
from tollset.solvers.bilevel.follower import Follower, Response
from tollset.solvers.bilevel.problem import Box, LeaderProblem
from tollset.solvers.problem.tolerances import ROUNDING

MOST_ITERATIONS = 150
# Descent ends when a step gains less than this share of what is at stake.
SETTLED = 1e-8
# Methods for smooth functions crawl where routes come into use. So a descent also ends when its
# last few equilibria have gained less than these shares: from each start, and then from the best.
EXPLORED, POLISHED = 1e-3, 1e-5
# "A few" are at least so many, and more where they are quick: together they may hold this many
# arcs.
PATIENCE, PATIENT_ARCS = 8, 1_000_000
# A descent that only rates a choice of the integer variables has this much patience.
BRIEF = 3
# The sizes of random starting tolls, as shares of twice the marginal ones.
SHARES = 1.0, 0.5, 0.25
# A start is given up once it lies this many times its recent gain behind the best.
HOPELESS = 3
# A toll that moves no one yet is scaled as if it moved this share of what the average one does.
STIFF = 0.3


class _Settled(Exception):
    pass


def _link_toll(base: Response) -> float:
    """The toll that costs as much as an average link."""
    s = base.costs.supernetwork
    return (
        s.toll_points.money
        * base.costs.total(base.flow)
        / float(base.flow[s.index.links].sum() or 1)
    )


def _action_units(problem: LeaderProblem) -> Floats:
    span = (problem.upper - problem.lower)[: len(problem.names)]
    return np.where(np.isfinite(span), span, problem.unit)


def starting_points(starts: list[Floats], box: Box, base: Response) -> Iterator[Floats]:
    """The given starts, and then seeded random ones, with tolls up to twice those of the last."""
    yield from starts
    random, free, problem = np.random.default_rng(0), box.free, base.problem
    ideal = abs(starts[-1][len(problem.names) :])
    rest = np.clip(problem.initial, box.lower, box.upper)
    usual = ideal[ideal > 0].mean() if ideal.any() else _link_toll(base)
    size = np.append(_action_units(problem), 2 * np.maximum(ideal, usual))
    low, high = np.maximum(box.lower, rest - size)[free], np.minimum(box.upper, rest + size)[free]
    # A few tolls do best well below the marginal ones, so the starts take turns in size.
    for share in cycle(SHARES):
        start = rest.copy()
        start[free] += np.where(free < len(problem.names), 1, share) * (
            random.uniform(low, high) - rest[free]
        )
        yield start


class Descent:
    """L-BFGS-B where there are only bounds, and otherwise SLSQP. The best point seen is kept."""

    def __init__(self, follower: Follower, base: Response, stake: float, box: Box) -> None:
        self.follower, self.problem, self.stake = follower, base.problem, stake
        self.best = self._last = self._base = base
        self.box, self.free = box, box.free
        count = len(base.problem.names)
        tolls = _link_toll(base) * _toll_units(base, self.free[self.free >= count] - count)
        self.unit = np.append(_action_units(base.problem), tolls)[self.free]
        self._patience = max(PATIENCE, PATIENT_ARCS // (len(base.routes.arcs) or 1))
        self._enough, self._reached, self._rival = EXPLORED, list[float](), np.inf

    def explore(self, rival: Response | None = None) -> Response:
        """A short descent from the base, to rate its box or to see if it beats a rival."""
        self._patience = BRIEF
        self._rival = rival.objective if rival and rival.is_permitted else np.inf
        if len(self.free):
            self._descend(self._base.decision, EXPLORED)
        return self.best

    def finish(self, others: Iterable[Floats]) -> None:
        """Short descents from other starts, and then a full one from the best point."""
        full, self._patience = self._patience, PATIENCE
        for start in others:
            self._descend(start, EXPLORED)
        self._patience = full
        self._descend(self.best.decision, POLISHED)

    def search(self, starts: Iterable[Floats]) -> None:
        """Descend from each start, and finish the descent that did best."""
        unfinished = None
        for start in starts if len(self.free) else ():
            before = self.best
            finished = self._descend(start, EXPLORED)
            if self.best is not before:
                unfinished = None if finished else self.best.decision
        if unfinished is not None:
            self._descend(unfinished, POLISHED)

    def _descend(self, start: Floats, enough: float) -> bool:
        """Says whether the method came to its own end."""
        self._enough, self._reached = enough, []
        try:
            self._minimise(start)
        except _Settled:
            return False
        return True

    def _watch(self, response: Response) -> None:
        """End a descent that has stopped gaining. Only permitted points can show that."""
        if not response.is_permitted:
            self._reached.clear()
            return
        self._reached.append(min([response.objective, *self._reached[-1:]]))
        if len(self._reached) > self._patience:
            now, before = self._reached[-1], self._reached[-1 - self._patience]
            behind = now - min(self.best.objective, self._rival)
            if before - now < max(self._enough * self.stake, behind / HOPELESS):
                raise _Settled

    def _minimise(self, start: Floats) -> None:
        lower, upper = (side[self.free] / self.unit for side in (self.box.lower, self.box.upper))
        x = np.clip(start[self.free] / self.unit, lower, upper)
        constraints: list[dict[str, Any]] = [
            {
                "type": kind,
                "fun": lambda x, k=kind: self._room(x, k)[0],
                "jac": lambda x, k=kind: self._room_gradient(x, k),
            }
            for kind in ("eq", "ineq")
            if len(self._room(x, kind)[0])
        ]
        if self.problem.cost_limit is not None:
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda x: -self._at(x).cost_excess[0],
                    "jac": lambda x: -self._at(x).cost_gradients()[:, self.free] * self.unit,
                }
            )
        minimize(
            lambda x: (self._at(x).objective - self._base.objective) / self.stake,
            x,
            jac=lambda x: self._at(x).objective_gradient()[self.free] * self.unit / self.stake,
            method="SLSQP" if constraints else "L-BFGS-B",
            bounds=Bounds(lower, upper),
            constraints=constraints,
            options={"maxiter": MOST_ITERATIONS, "ftol": SETTLED / 10}
            | ({} if constraints else {"maxcor": 30, "gtol": SETTLED}),
        )

    def _at(self, x: Floats) -> Response:
        decision = self.box.lower.copy()
        decision[self.free] = x * self.unit
        decision = np.clip(decision, self.box.lower, self.box.upper)
        # Scaling a decision and back may round it.
        if not np.allclose(decision, self._last.decision, rtol=ROUNDING, atol=0):
            self._last = self.follower.attempt(decision)
            self.best = min(self.best, self._last, key=lambda response: response.rank)
            self._watch(self._last)
        return self._last

    def _room(self, x: Floats, kind: str) -> tuple[Floats, sparse.csr_array]:
        """The constraints of one kind as values that must be 0, or at least 0, with partials."""
        response, problem = self._at(x), self.problem
        values, rows = [], []
        for stated, binding in (
            (problem.rules, self.box.binding),
            (problem.goals, problem.holds_goals),
        ):
            at = response.point[: stated.functions.size]
            value, jacobian = stated.functions.values(at), stated.functions.jacobian(at).copy()
            jacobian.resize(len(stated), len(response.point))
            equal = stated.lower == stated.upper
            for sign, limit in [(1, stated.lower), (-1, stated.upper)][: 1 if kind == "eq" else 2]:
                kept = binding & (equal if kind == "eq" else np.isfinite(limit) & ~equal)
                values.append(sign * (value - limit)[kept] / stated.scale[kept])
                rows.append(sparse.diags_array(sign / stated.scale[kept]) @ jacobian[kept])
        return np.concatenate(values), sparse.vstack(rows, format="csr")

    def _room_gradient(self, x: Floats, kind: str) -> Floats:
        response, rows = self._at(x), self._room(x, kind)[1]
        loads = len(response.flow)
        found = rows[:, loads + self.free].toarray()
        for i in np.flatnonzero(np.diff(rows[:, :loads].indptr)):
            found[i] = response.total_derivative(rows[[i]].toarray()[0])[self.free]
        return np.asarray(found * self.unit)


def _toll_units(base: Response, free: Ints) -> Floats:
    """Tolls that move much traffic go in small steps, so that the objective curves alike in all."""
    if not len(free) or not (usual := (compliance := base.compliance)[free].mean()):
        return np.ones(len(base.toll))
    return np.asarray(np.sqrt((1 + STIFF) * usual / (compliance + STIFF * usual)))
