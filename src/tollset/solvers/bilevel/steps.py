"""Descent under limits that only an equilibrium can test, by feasible trust-region steps.

The merits are taken in turn: the violation of the rules, that of the goals, and each objective.
With c the limits, J their gradients and Δ the radius, a step d solves

    minimise    the merit's quadratic model
    subject to  c + J d within the limits that earlier merits have reached,
                the linear rules, and |d| <= Δ.

A violation's model is that of Gauss and Newton, and an objective's that of damped BFGS. Further
Gauss-Newton steps bring the trial back within the limits, so every point that is accepted keeps
them (Wright and Tenny 2004, SIAM Journal on Optimization 14). Where routes come into use the
functions have kinks, and the radius then shrinks until a step gains.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, inner
from tollset.solvers.backends.arrays import ON_BOUND, quadratic_program
from tollset.solvers.bilevel.follower import Follower
from tollset.solvers.bilevel.prices import Prices
from tollset.solvers.bilevel.response import Auxiliary, Limits, Response
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.tolerances import SOLVER

# The weight of a step's own length, which picks the shortest among equally good ones.
DAMPING = 1e-6

# The change in the prices, what the model gains by it, and the multipliers of the rows that hold.
Solved = tuple[Floats, float, Floats]
MOST_STEPS, MOST_CORRECTIONS = 150, 4
# A model that promises less than this share of what is at stake has nothing more to offer.
SETTLED = 1e-8
# The radius changes by this factor, and a descent ends below the least one.
RESIZE, LEAST_RADIUS = 4.0, 1e-8
# Steps that gain the first share of their promise get more room, and below the second get less.
GOOD, POOR = 0.6, 0.1
# Limits with less slack than this share of their scale are linearised; all are, if they are few.
NEAR, FEW = 0.02, 40
# A step may use this share of what a cycle costs. The rest is for the error of its linear model.
CYCLE_SHARE = 0.99
# With more prices, the curvature is one number for all.
MOST_DENSE = 300
# So many gradients of limits take as long as an equilibrium.
ROWS_PER_EQUILIBRIUM = 50


class Program:
    """Its variables are the change in the prices, and then that in any auxiliary variables."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self._count, self._lower, self._upper = len(lower), lower, upper
        self._radius = float(np.maximum(-lower, upper).max()) or 1.0
        # What each variable changes by, if the prices change by 1.
        self._unit, self._integer = np.ones(len(lower)), np.zeros(len(lower), bool)
        self._rows: list[tuple[sparse.csr_array, Floats, Floats]] = []

    def hold(self, rows: Floats | sparse.csr_array, least: Floats, most: Floats) -> None:
        """Rows that are a little off already may stay so, and so doing nothing is feasible."""
        self._rows.append((sparse.csr_array(rows), np.minimum(least, 0), np.maximum(most, 0)))

    def with_auxiliary(
        self, gradient: Floats, own: Auxiliary | None, matrix: sparse.csr_array
    ) -> Floats:
        """Adds an objective's own variables and rows, and returns its gradient by all variables."""
        gradient = np.append(gradient, np.zeros(len(self._unit) - self._count))
        if own is None:
            return gradient
        by_prices = sparse.csr_array(own.by_decision @ matrix)
        unit = (abs(by_prices.data).max(initial=0) or 1) / row_norms(sparse.csr_array(own.by_own.T))
        by_prices.resize(len(own.lower), len(self._unit))
        self.hold(sparse.hstack([by_prices, own.by_own], format="csr"), own.lower, own.upper)
        self._lower = np.append(self._lower, own.least)
        self._upper = np.append(self._upper, own.most)
        self._unit = np.append(self._unit, unit)
        self._integer = np.append(self._integer, own.integer)
        return np.append(gradient, own.gradient)

    def least(self, gradient: Floats, curvature: Floats | float) -> Solved | None:
        """Minimise g·d + d·Bd / 2."""
        scale, count = self._scale(self._radius), self._count
        if not (size := abs(gradient * scale).max()):
            return None
        dense = not isinstance(curvature, float)
        bend = sparse.csr_array(curvature) if dense else curvature * sparse.eye_array(count)
        hessian = sparse.csr_array(
            bend * (self._radius**2 / size) + DAMPING * sparse.eye_array(count)
        )
        if (found := self._solve(hessian, gradient * scale / size, scale)) is None:
            return None
        change, multipliers = found
        step = change[:count]
        return step, -inner(gradient, change) - inner(step, bend @ step) / 2, multipliers * size

    def least_excess(self, rows: Floats, least: Floats, most: Floats) -> Solved | None:
        """Minimise the norm of what rows @ d has beyond its limits."""
        off, slope = abs(np.clip(0, least, most)), abs(rows).max(axis=1, initial=0)
        if not (moves := (off > 0) & (slope > 0)).any():
            return None
        norm = float(np.linalg.norm(off))
        length = min((off[moves] / slope[moves]).max(), self._radius)
        count, others, excesses = self._count, len(self._unit) - self._count, len(off)
        scale = np.append(self._scale(length), np.full(excesses, norm))
        free = np.full(excesses, np.inf)
        self._lower, self._upper = np.append(self._lower, -free), np.append(self._upper, free)
        self._integer = np.zeros(len(scale), bool)
        of_others = sparse.csr_array((excesses, others))
        parts = [sparse.csr_array(rows), of_others, -sparse.eye_array(excesses)]
        self._rows.append((sparse.hstack(parts, format="csr"), least, most))
        bend = np.repeat([DAMPING, 0, 1], [count, others, excesses])
        if (found := self._solve(sparse.diags_array(bend).tocsr(), 0 * bend, scale)) is None:
            return None
        values = rows @ (step := found[0][:count])
        left = float(np.linalg.norm(values - np.clip(values, least, most)))
        return step, norm - left, 0 * found[1]

    def _scale(self, length: float) -> Floats:
        return np.where(self._integer, 1, length * self._unit)

    def _solve(
        self, hessian: sparse.csr_array, gradient: Floats, scale: Floats
    ) -> tuple[Floats, Floats] | None:
        hessian.resize(len(scale), len(scale))
        for rows, *_ in self._rows:
            rows.resize(rows.shape[0], len(scale))
        rows = sparse.vstack([own[0] for own in self._rows], format="csr") @ sparse.diags_array(
            scale
        )
        norm, lower, upper = row_norms(rows), self._lower / scale, self._upper / scale
        least, most = (np.concatenate([own[side] for own in self._rows]) / norm for side in (1, 2))
        rows = sparse.csr_array(sparse.diags_array(1 / norm) @ rows)
        # Sides that are out of reach would only spoil the scaling.
        reach = abs(rows) @ np.maximum(-lower, upper)
        least, most = np.where(least < -reach, -np.inf, least), np.where(most > reach, np.inf, most)
        kept = (reach > 0) & (np.isfinite(least) | np.isfinite(most))
        limits = rows[kept], least[kept], most[kept], lower, upper
        if (found := quadratic_program(hessian, gradient, *limits, self._integer)) is None:
            return None
        multipliers = np.zeros(len(kept))
        multipliers[kept] = np.where(abs(found[1]) > ON_BOUND, found[1], 0)
        return found[0] * scale, multipliers / norm


@dataclass(frozen=True, eq=False)
class Merit:
    """The norm of `weight` × the excess over `limits`, or else an objective, by its number.

    The rows of `limits` that are `held` must hold, and so must the objectives before it.
    """

    limits: Limits
    held: Flags
    weight: Floats | None = None
    objective: int = 0

    def against(self, at: Response) -> Limits:
        return at.limits._replace(lower=self.limits.lower, upper=self.limits.upper)

    def of(self, at: Response) -> float:
        if self.weight is None:
            return at.values[self.objective]
        limits = self.against(at)
        missed = limits.missed[self.weight > 0].any()
        return float(np.linalg.norm((self.weight * limits.excess)[self.weight > 0])) * missed

    def holds_at(self, at: Response) -> bool:
        return at.is_valid and not self.against(at).missed[self.held].any()


class Step(NamedTuple):
    change: Floats
    promise: float
    multipliers: Floats


class TrustRegion:
    """`has_stalled(gains)` ends a descent, given what each step gained as a share of the stake."""

    def __init__(
        self, follower: Follower, prices: Prices, has_stalled: Callable[[list[float]], bool]
    ) -> None:
        self.follower, self.prices, self.has_stalled = follower, prices, has_stalled
        self._known = WeakKeyDictionary[Response, dict[int, Floats]]()
        self._troubled = np.zeros(0, int)
        # The loads of each cycle that a trial has made negative.
        self._cycles: dict[bytes, Floats] = {}

    def descend(self, at: Response, is_last: bool) -> Response:
        """While goals are missed the objectives only break ties, which the last descent does."""
        goals = at.limits.weight > 0
        rules = ~goals
        rules[: len(self.prices.soft)] = self.prices.soft
        goals &= at.problem.holds_goals
        # Goals count alike in their own scales while all may yet be met, and then by their weights.
        aims = (rules, rules & False), (goals, rules), (goals * at.limits.weight, rules)
        for weight, held in aims:
            if not at.is_valid or at.limits.missed[held].any():
                return at
            at = self._lower(at, Merit(at.limits, held, weight.astype(float)))
        # Goals that are still missed may be missed no more.
        limits = at.limits
        if limits.missed[goals].any() and not is_last:
            return at
        lower, upper = (
            np.where(limits.missed, pick(side, limits.values), side)
            for pick, side in ((np.minimum, limits.lower), (np.maximum, limits.upper))
        )
        reached = limits._replace(lower=lower, upper=upper)
        for number, objective in enumerate(at.objectives):
            if not (objective.is_violation and at.problem.holds_goals):
                at = self._lower(at, Merit(reached, rules | goals, None, number))
        return at

    def _lower(self, at: Response, merit: Merit) -> Response:
        radius, gains = max(abs(self._prices_at(at)).max(), 1), list[float]()
        curvature: Floats | float = 0.0
        for _ in range(MOST_STEPS):
            now = merit.of(at)
            stake = at.objectives[merit.objective].stake if merit.weight is None else now
            step = self._step(at, merit, radius, curvature) if stake else None
            if step is None or step.promise <= SETTLED * stake:
                break
            length = abs(step.change).max()
            if self._learns_cycles(trial := self._moved(at, step.change)):
                continue
            trial = self._corrected(trial, merit, length)
            gain = now - merit.of(trial) if self._keeps(trial, at, merit) else -np.inf
            ratio = gain / step.promise
            radius = length * (RESIZE if ratio >= GOOD else 1 if ratio >= POOR else 1 / RESIZE)
            if gain > 0:
                if merit.weight is None:
                    curvature = self._updated(curvature, at, trial, merit, step.multipliers)
                at = trial
            gains.append(max(gain, 0) / stake)
            if (ratio < GOOD and radius < LEAST_RADIUS) or self.has_stalled(gains):
                break
        return at

    def _learns_cycles(self, trial: Response) -> bool:
        """Whether the trial's subsidies pay for a new cycle. Later steps avoid that."""
        known, s = len(self._cycles), trial.state.supernetwork
        for arcs in () if trial.is_valid else s.finder.cycles(trial.state.generalised_cost):
            loads = s.graph.on_loads(np.bincount(arcs, minlength=s.graph.arc_count).astype(float))
            self._cycles[loads.tobytes()] = loads
        return len(self._cycles) > known

    def _keeps(self, trial: Response, at: Response, merit: Merit) -> bool:
        earlier = zip(trial.values, at.values[: merit.objective], at.ties, strict=False)
        return merit.holds_at(trial) and all(new <= old + tie for new, old, tie in earlier)

    def _corrected(self, trial: Response, merit: Merit, radius: float) -> Response:
        """The trial, brought back within the limits that are held if a few steps can do that."""
        back = replace(merit, held=merit.held & False, weight=merit.held.astype(float))
        for _ in range(MOST_CORRECTIONS):
            if not trial.is_valid or not (off := back.of(trial)):
                break
            missed = np.flatnonzero(back.against(trial).missed & merit.held)
            self._troubled = np.union1d(self._troubled, missed)
            step = self._step(trial, back, radius, 0.0, merit.weight is None)
            if step is None or step.promise < GOOD * off:
                break
            if back.of(trial := self._moved(trial, step.change)) > GOOD * off:
                break
        return trial

    def _prices_at(self, at: Response) -> Floats:
        return self.prices.of_decision(at.decision)

    def _moved(self, at: Response, change: Floats) -> Response:
        x, prices = self._prices_at(at) + change, self.prices
        for side in prices.lower, prices.upper:
            x = np.where(abs(x - side) <= SOLVER * abs(change), side, x)
        return self.follower.attempt(prices.decision(x), at)

    def _gradients(self, at: Response, rows: Ints) -> Floats:
        """Those of some limits by the prices. Objective k counts as row -1 - k."""
        known = self._known.setdefault(at, {})
        new = np.array([row for row in rows.tolist() if row not in known], int)
        self.follower.spend(len(new) // ROWS_PER_EQUILIBRIUM)
        found = at.limit_gradients(new[new >= 0], self.prices.matrix)
        known.update(zip(new[new >= 0].tolist(), found, strict=True))
        for row in new[new < 0].tolist():
            known[row] = at.gradient(-1 - row) @ self.prices.matrix
        return np.array([known[row] for row in rows.tolist()]).reshape(len(rows), len(self.prices))

    def _updated(
        self, curvature: Floats | float, old: Response, new: Response, merit: Merit, beta: Floats
    ) -> Floats | float:
        """BFGS for the Lagrangian, damped so that it stays convex (Powell 1978)."""
        rows = np.append(np.flatnonzero(beta), -1 - merit.objective)
        s = self._prices_at(new) - self._prices_at(old)
        y = np.append(beta[beta != 0], 1) @ (
            self._gradients(new, rows) - self._gradients(old, rows)
        )
        if isinstance(curvature, float):
            size = max(inner(s, y), 0) / (inner(s, s) or 1)
            if not size or len(s) > MOST_DENSE:
                return size
            curvature = size * np.eye(len(s))
        if (expected := inner(s, along := curvature @ s)) <= 0:
            return curvature
        if (found := inner(s, y)) < 0.2 * expected:
            y = along + 0.8 * expected / (expected - found) * (y - along)
        return curvature + np.outer(y, y) / inner(s, y) - np.outer(along, along) / expected

    def _step(
        self,
        at: Response,
        merit: Merit,
        radius: float,
        curvature: Floats | float,
        corrects: bool = False,
    ) -> Step | None:
        """If it `corrects` a step, the objective's integer variables stay as they are."""
        limits, prices, x = merit.against(at), self.prices, self._prices_at(at)
        below, above = limits.lower - limits.values, limits.upper - limits.values
        counts = merit.held | (merit.weight is not None and merit.weight > 0)
        near = (below > -NEAR) | (above < NEAR) | (counts.sum() <= FEW)
        near[self._troubled] = True
        held = np.flatnonzero(merit.held & near)
        lower, upper = np.maximum(prices.lower - x, -radius), np.minimum(prices.upper - x, radius)
        lower, upper = np.minimum(lower, 0), np.maximum(upper, 0)
        own = at.objectives[merit.objective].auxiliary(at.decision) if corrects else None
        if own is not None and own.integer.any():
            lower[x == 0] = upper[x == 0] = 0
        program = Program(lower, upper)
        program.hold(self._gradients(at, held), below[held], above[held])
        program.hold(prices.rows, prices.least - prices.rows @ x, prices.most - prices.rows @ x)
        if self._cycles:
            cost, slopes = at.costs_of(np.array(list(self._cycles.values())))
            program.hold(slopes @ prices.matrix, -CYCLE_SHARE * cost, np.full(len(cost), np.inf))
        for number in range(merit.objective + (merit.weight is None)):
            (gradient,) = self._gradients(at, np.array([-1 - number]))
            own = at.objectives[number].auxiliary(at.decision)
            slope = program.with_auxiliary(gradient, own, prices.matrix)
            if number < merit.objective:
                program.hold(slope[None], np.full(1, -np.inf), np.zeros(1))
        if merit.weight is None:
            found = program.least(slope, curvature)
        else:
            rows = np.flatnonzero((merit.weight > 0) & near)
            weight = merit.weight[rows]
            sides = weight * below[rows], weight * above[rows]
            found = program.least_excess(weight[:, None] * self._gradients(at, rows), *sides)
        if found is None:
            return None
        multipliers = np.zeros(len(near))
        multipliers[held] = found[2][: len(held)]
        return Step(found[0], found[1], multipliers)
