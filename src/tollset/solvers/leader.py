"""The leader's problem [MPEC] (3.3), by descent from several starting points. Results are local."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import replace_expressions
from scipy import sparse
from scipy.optimize import Bounds, minimize

from tollset.errors import ModelError, listing
from tollset.models.base import Model
from tollset.models.potentials import travel_cost
from tollset.network.arrays import Floats
from tollset.solvers.answer import Answer, summarise
from tollset.solvers.check import check
from tollset.solvers.costs import Marginal
from tollset.solvers.follower import Follower, Response
from tollset.solvers.functions import Functions
from tollset.solvers.leading import read_leader_problem
from tollset.solvers.plain import Assigner
from tollset.solvers.variables import Variables

MOST_ITERATIONS = 150
# Descent ends when a step gains less than this share of what is at stake.
SETTLED = 1e-8


class _OutOfTime(Exception):
    pass


def lead(
    model: Model, objective: Any, assigner: Assigner, earlier: Answer | None, starts: int
) -> Answer:
    follower = Follower(
        read_leader_problem(model, objective), assigner, earlier.start if earlier else None
    )
    problem, variables = follower.problem, Variables(model)
    base = follower.respond(problem.initial)
    at_rest = {
        id(model.find_component(n)): v
        for n, v in zip(problem.names, problem.initial.tolist(), strict=False)
    }
    spent = replace_expressions(travel_cost(model), at_rest) if at_rest else travel_cost(model)
    system = Functions([("the total cost", spent)], len(base.flow), variables.load)
    marginal = Marginal(system, problem.costs)
    optimum = follower.respond(problem.initial, marginal)
    ideal = marginal.cost(optimum.flow) - problem.costs.cost(optimum.flow) + optimum.queueing

    search = _Descent(follower, base, abs(base.social_cost(True) - optimum.social_cost(True)))
    first_best = base.costs.travel.toll_points.conversion @ ideal
    with suppress(_OutOfTime):
        for start, _ in zip(search.starts(first_best, earlier), range(starts), strict=False):
            search.descend(start)
    if not assigner.monitor.remaining:
        assigner.monitor.note(f"The search was cut short: {assigner.monitor.stop_reason}.")
    untolled = base
    if base.toll.any():
        with assigner.monitor.unlimited():
            untolled = follower.respond(np.append(base.costs.actions, 0 * base.toll))
    return _conclude(search.best, untolled, replace(optimum, delays=0 * optimum.delays), assigner)


class _Descent:
    """L-BFGS-B where there are only bounds, and otherwise SLSQP. The best point seen is kept."""

    def __init__(self, follower: Follower, base: Response, stake: float) -> None:
        self.follower, self.problem, self.monitor = (
            follower,
            base.problem,
            follower.assigner.monitor,
        )
        self.best = self._last = self._base = base
        problem, links = base.problem, base.costs.travel.link_count
        self.free, points = problem.free, base.costs.travel.toll_points
        link_cost = base.costs.total(base.flow) / (base.flow[:links].sum() or 1)
        span = (problem.upper - problem.lower)[: len(problem.names)]
        actions = np.where(np.isfinite(span), span, np.maximum(abs(base.costs.actions), 1))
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
                earlier.summary["variables"].get(n) or a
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
            start, size = (
                initial.copy(),
                np.where(self.free < len(actions), self.unit, reach[self.free]),
            )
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
                raise _OutOfTime
            self._last = self.follower.respond(decision)
            self.best = min(self.best, self._last, key=self._rank)
            self.monitor.record(
                "leader", violation=self._rank(self.best)[2], upper_bound=self.best.objective
            )
        return self._last

    def _rank(self, response: Response) -> tuple[bool, float, float, float]:
        """An equilibrium first, then the policy, then the goals, and then the objective."""
        rules, goals, tolerance = (
            self.problem.rules,
            self.problem.goals,
            self.follower.assigner.accuracy.violation,
        )
        broken = rules.violation(rules.functions.values(response.point))
        missed = goals.violation(goals.functions.values(response.flow)) * self._holds_goals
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


def _conclude(best: Response, untolled: Response, optimum: Response, assigner: Assigner) -> Answer:
    problem, accuracy, monitor, flow = best.problem, assigner.accuracy, assigner.monitor, best.flow
    costs, rules, none = (
        replace(best.costs, queueing=best.queueing),
        problem.rules,
        np.zeros(len(problem.goals)),
    )
    broken = (
        abs(rules.excess(rules.functions.values(best.point))) > accuracy.violation * rules.scale
    )
    if broken.any() and monitor.remaining:
        names = listing(rules.names[k] for k in np.flatnonzero(broken))
        raise ModelError(f"found no actions that the policy permits: {names} cannot be met")
    verdict = check(costs, problem.goals, best.routes, flow, best.toll, none)
    queues_hold = not len(problem.queues) or check(
        costs, problem.queues, best.routes, flow, best.toll, best.delays
    ).meets_goals(accuracy)
    status = "solved" if verdict.meets_goals(accuracy) else "tolls_insufficient"
    if not (best.converged and verdict.is_equilibrium(accuracy) and queues_hold) or broken.any():
        status = "not_converged"
    monitor.note("The leader's problem is not convex, so this is the best of a few local optima.")
    before, now, ideal = (r.social_cost(welfare=True) for r in (untolled, best, optimum))
    gains = optimum.converged and before - ideal > 1e-9 * costs.total(flow)
    summary = summarise(status, costs, flow, best.toll, verdict, monitor) | {
        "toll_shortfall": None if status == "tolls_insufficient" else 0.0,
        "objective_values": [best.objective],
        "upper_bound": best.objective,
        "local": True,
        "variables": dict(zip(problem.names, best.decision.tolist(), strict=False)),
        "first_best_share": (before - now) / (before - ideal) if gains else None,
    }
    return Answer(
        costs=costs,
        goals=problem.goals,
        accuracy=accuracy,
        routes=best.routes,
        flow=flow,
        toll=best.toll,
        goal_flow=flow,
        multipliers=none,
        queue_multipliers=none,
        adjustment=none,
        summary=summary,
        history=monitor.history,
    )
