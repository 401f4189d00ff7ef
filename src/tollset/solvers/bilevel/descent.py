"""Local descent over the leader's decision, with the gradients that the follower supplies."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

from tollset.network.arrays import Floats
from tollset.solvers.answer import Answer
from tollset.solvers.bilevel.follower import Follower, Response

MOST_ITERATIONS = 150
# Descent ends when a step gains less than this share of what is at stake.
SETTLED = 1e-8


class OutOfTime(Exception):
    pass


class Descent:
    """L-BFGS-B where there are only bounds, and otherwise SLSQP. The best point seen is kept."""

    def __init__(self, follower: Follower, base: Response, stake: float) -> None:
        self.follower = follower
        self.problem = base.problem
        self.monitor = follower.assigner.monitor
        self.best = self._last = self._base = base
        problem, links = base.problem, base.costs.supernetwork.link_count
        self.free, points = problem.free, base.costs.supernetwork.toll_points
        link_cost = base.costs.total(base.flow) / (base.flow[:links].sum() or 1)
        span = (problem.upper - problem.lower)[: len(problem.names)]
        actions = np.where(np.isfinite(span), span, problem.unit)
        self.unit = np.append(actions, np.full(len(points), link_cost * points.money))[self.free]
        by_cost = problem.named in ("min_total_cost", "max_welfare")
        self.stake = (
            max(stake, 1e-3 * base.costs.total(base.flow)) if by_cost else abs(base.objective) or 1
        )
        self._holds_goals = problem.named != "min_goal_violation" and len(problem.goals) > 0

    def starts(self, first_best: Floats, earlier: Answer | None) -> Iterator[Floats]:
        """The last result's decision, doing nothing, the first-best tolls, and then random ones."""
        problem, initial, actions = self.problem, self.problem.initial, self._base.costs.actions
        if earlier is not None and len(earlier.toll) == len(first_best):
            taken = [
                earlier.summary.variables.get(n, a) or 0
                for n, a in zip(problem.names, actions, strict=True)
            ]
            if (known := np.append(taken, earlier.toll)).any():
                yield known
        yield initial
        if (self.free >= len(actions)).any():
            yield np.append(actions, first_best)
        random = np.random.default_rng(0)
        reach = np.append(np.zeros(len(actions)), 2 * np.maximum(first_best, first_best.mean()))
        while True:
            start = initial.copy()
            size = np.where(self.free < len(actions), self.unit, reach[self.free])
            low = np.maximum(problem.lower[self.free], initial[self.free] - size)
            start[self.free] = random.uniform(
                low, np.minimum(problem.upper[self.free], initial[self.free] + size)
            )
            yield start

    def descend(self, start: Floats) -> None:
        if not len(self.free):
            return
        lower, upper = (
            side[self.free] / self.unit for side in (self.problem.lower, self.problem.upper)
        )
        x = np.clip(start[self.free] / self.unit, lower, upper)
        constraints = [
            {
                "type": kind,
                "fun": lambda x, k=kind: self._room(x, k)[0],
                "jac": lambda x, k=kind: self._room_gradient(x, k),
            }
            for kind in ("eq", "ineq")
            if len(self._room(x, kind)[0])
        ]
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
        decision = self.problem.initial.copy()
        decision[self.free] = x * self.unit
        decision = np.clip(decision, self.problem.lower, self.problem.upper)
        if not np.array_equal(decision, self._last.decision):
            if not self.monitor.remaining:
                raise OutOfTime
            self._last = self.follower.respond(decision)
            self.best = min(self.best, self._last, key=self._rank)
            self.monitor.record(
                "leader", violation=self._rank(self.best)[2], upper_bound=self.best.objective
            )
        return self._last

    def _rank(self, response: Response) -> tuple[bool, float, float, float]:
        """An equilibrium first, then the policy, then the goals, and then the objective."""
        rules = self.problem.rules
        goals = self.problem.goals
        tolerance = self.follower.assigner.accuracy.violation
        broken = rules.violation(rules.functions.values(response.point))
        missed = goals.violation(goals.functions.values(response.before_tolls)) * self._holds_goals
        return (
            not response.converged,
            broken * (broken > tolerance / 10),
            missed * (missed > tolerance),
            response.objective,
        )

    def _room(self, x: Floats, kind: str) -> tuple[Floats, sparse.csr_array]:
        """The constraints of one kind as values that must be 0, or at least 0, with partials."""
        response, problem = self._at(x), self.problem
        values, rows = [], []
        for stated in [problem.rules, problem.goals][: 1 + self._holds_goals]:
            at = response.point[: stated.functions.size]
            value, jacobian = stated.functions.values(at), stated.functions.jacobian(at).copy()
            jacobian.resize(len(stated), len(response.point))
            equal = stated.lower == stated.upper
            for sign, limit in [(1, stated.lower), (-1, stated.upper)][: 1 if kind == "eq" else 2]:
                kept = equal if kind == "eq" else np.isfinite(limit) & ~equal
                values.append(sign * (value - limit)[kept] / stated.scale[kept])
                rows.append(sparse.diags_array(sign / stated.scale[kept]) @ jacobian[kept])
        return np.concatenate(values), sparse.vstack(rows, format="csr")

    def _room_gradient(self, x: Floats, kind: str) -> Floats:
        response, rows = self._at(x), self._room(x, kind)[1]
        found = [response.total_derivative(rows[[i]].toarray()[0]) for i in range(rows.shape[0])]
        return np.array(found)[:, self.free] * self.unit
