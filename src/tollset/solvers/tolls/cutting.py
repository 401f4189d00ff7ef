"""Optimise over P ∩ T, generating the rows of T as they are needed (5.2.4), also for booths.

For fewest booths a heuristic finds valid tolls, and the integer program improves or proves them.
The heuristic is reweighted least absolute tolls (Candès, Wakin and Boyd 2008, Enhancing sparsity by
reweighted l1 minimization), restarted at random with a few of the open booths priced out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.base import Expression
from tollset.models.expressions import weighted_sums
from tollset.models.objectives import BoothCount
from tollset.network.arrays import Flags, Floats
from tollset.solvers.backends.adapter import Adapter, Outcome
from tollset.solvers.backends.factory import Automatic
from tollset.solvers.backends.highs import only_objective
from tollset.solvers.problem.components import bounds
from tollset.solvers.problem.policy import Values
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor
from tollset.solvers.tolls.model import TollModel, within_bounds
from tollset.solvers.tolls.rows import TRACE_GAP, Rows

# To tell an unbounded problem from one that lacks a cut, tolls are held to these many trips' costs.
BOXES = 1e2, 1e3, 1e4, 1e5, 1e6
# A quadratic program in more tolls than this starts with estimates, for at most so many rounds.
MOST_SOLVED_EXACTLY, MOST_ESTIMATES = 1000, 40


@dataclass(frozen=True)
class Snapshot:
    """The values of all variables of a toll model at one moment. `own` are the modeller's."""

    toll: Floats
    multipliers: Floats
    auxiliary: Values
    values: list[tuple[VarData, float | None]]

    def restore(self) -> None:
        for variable, number in self.values:
            variable.set_value(number, skip_validation=True)


class CuttingPlanes:
    """`bound` is the last relaxation's optimum, a bound on that of [TOP] (footnote 9)."""

    def __init__(self, rows: Rows, solver: Adapter, monitor: Monitor) -> None:
        self.rows, self.stage, self.solver, self.monitor = rows, rows.stage, solver, monitor
        self.bound: float | None = None

    @property
    def objective(self) -> ObjectiveData:
        return only_objective(self.stage.model)

    def optimise(self, phase: str | None = None, incumbent: float | None = None) -> Outcome:
        """Optimise the active objective. `incumbent` is its best value known in P ∩ T."""
        self.bound = None
        if phase and (estimate := self._cut_at_estimates(phase, incumbent)):
            return estimate
        outcome = self._cut_until_valid(phase, incumbent)
        if outcome.status in ("unbounded", "no optimum"):
            return self._cut_far_away(phase, incumbent)
        return outcome

    def _cut_at_estimates(self, phase: str, incumbent: float | None) -> Outcome | None:
        """An exact solve of a large quadratic program is slow, and starts afresh each time.

        Estimates find the rows that it needs, and often end near enough to do without it.
        """
        if not isinstance(self.solver, Automatic) or len(self.stage.toll) <= MOST_SOLVED_EXACTLY:
            return None
        for _ in range(MOST_ESTIMATES):
            if not self.monitor.remaining or not (found := self.solver.estimate(self.stage.model)):
                break
            self.note_bound(found)
            valid = not self.rows.add_cuts(drop_slack=True) and found.has_solution
            valid &= self.rows.gap <= TRACE_GAP * self.stage.solution.accuracy.gap
            self.record(phase, self.value() if valid else incumbent)
            if valid:
                return found
        return None

    def _cut_until_valid(self, phase: str | None, incumbent: float | None) -> Outcome:
        """The paper's loop: solve over the known rows, and add those that the solution violates."""
        while True:
            outcome = self.relax()
            if phase:
                self.note_bound(outcome)
            if not outcome.has_solution:
                return outcome
            valid = not self.rows.add_cuts(drop_slack=bool(phase))
            if phase:
                self.record(phase, self.value() if valid else incumbent)
            if valid:
                return outcome
            if outcome.stopped:
                return Outcome("stopped")

    def relax(self) -> Outcome:
        """Solve over the rows that are known so far."""
        if not self.monitor.remaining:
            return Outcome("stopped")
        outcome = self.solver.solve(self.stage.model, self.monitor)
        if outcome.status == "failed":
            raise SolverError(f"{self.solver.name} failed on the toll problem: try another solver")
        return outcome

    def note_bound(self, outcome: Outcome) -> None:
        """Keep what a solve proved: the solver's own bound, or else an optimum's value."""
        found = (
            self.value() if outcome.bound is None and outcome.status == "optimal" else outcome.bound
        )
        if found is not None and np.isfinite(found) and outcome.status in ("optimal", "stopped"):
            better = max if self.objective.sense == pyo.minimize else min
            self.bound = (
                found if self.bound is None or not outcome.stopped else better(found, self.bound)
            )

    def value(self) -> float:
        """The objective at the current point. A variable that no solver has seen counts as 0."""
        if (found := pyo.value(self.objective, exception=False)) is None:
            for variable in self.stage.model.component_data_objects(pyo.Var):
                if variable.value is None:
                    variable.set_value(within_bounds(variable), skip_validation=True)
            found = pyo.value(self.objective, exception=False)
        return np.nan if found is None or isinstance(found, complex) else float(found)

    def snapshot(self) -> Snapshot:
        stage = self.stage
        values = [(v, v.value) for v in stage.model.component_data_objects(pyo.Var) if not v.fixed]
        own = {name: within_bounds(variable) for name, variable in stage.own_variables.items()}
        return Snapshot(stage.tolls(), stage.multipliers(), own, values)

    def record(self, phase: str, incumbent: float | None) -> None:
        low, high = (self.bound, incumbent)[:: int(self.objective.sense)]
        self.monitor.record(
            phase, gap=self.rows.gap, cuts=len(self.rows), lower_bound=low, upper_bound=high
        )

    def _cut_far_away(self, phase: str | None, incumbent: float | None) -> Outcome:
        """Tell an unbounded problem from one that only lacks a cut, inside ever larger boxes."""
        stage, last = self.stage, None
        own = [(toll.lower, toll.upper, *bounds(toll)) for toll in stage.toll]
        trip_toll = stage.solution.state.scales.trip_toll.max()
        for reach in trip_toll * np.array(BOXES):
            try:
                for toll, (*_, low, high) in zip(stage.toll, own, strict=True):
                    toll.bounds = tuple(np.clip([-reach, reach], low, high).tolist())
                boxed = self._cut_until_valid(None, None)
                found = stage.tolls()
            finally:
                for toll, (lower, upper, *_) in zip(stage.toll, own, strict=True):
                    toll.lower, toll.upper = lower, upper
            if boxed.stopped:
                return Outcome("stopped")
            outcome = self._cut_until_valid(phase, incumbent)
            # Solvers may call an unbounded problem infeasible, which a point in the box refutes.
            refuted = outcome.status == "infeasible" and (boxed.has_solution or last is not None)
            if outcome.status not in ("unbounded", "no optimum") and not refuted:
                return outcome
            if boxed.has_solution:
                # The last box is too wide for a solver's digits, and only serves to find a point.
                wide = reach >= trip_toll * BOXES[-2]
                if last is not None and (
                    wide or self.rows.separator.endless((found - last) / reach)
                ):
                    break
                last = found
        return Outcome(
            "infeasible" if last is None and boxed.status != "unbounded" else "unbounded"
        )


def no_worse_than(objective: ObjectiveData, value: float) -> Expression:
    """A row that gives up no more of an objective's value than a solver's own error."""
    size = max(abs(value), 1) ** 0.5
    return int(objective.sense) * (objective.expr - value) / size <= SOLVER * abs(value) / size


# A missing bound on a toll is taken as this many times the dearest trip or known toll.
GENEROUS = 10
# Restarts without a gain before the heuristic ends, at most, and the share of the time it leaves.
MOST_IDLE, TIME_LEFT = 1500, 1 / 3
# In a restart: the weight of an open booth, the spread of the random factors, the number of open
# booths that are priced out and their factor, and the chance of going on from a worse point.
OPEN, SPREAD, PRICED_OUT, PROHIBITIVE, WANDER = 0.05, 0.7, 4, 200, 0.1
# Reweighting divides by a toll's size plus this share of a trip's cost.
FLOOR = 0.02


def limit_booths(stage: TollModel, block: BoothCount, known: Floats) -> float | None:
    """Give the block its big M from the tolls' bounds. Returns what stood in for missing ones."""
    scales = stage.solution.state.scales
    reach = GENEROUS * max(float(scales.trip_toll.max()), abs(known).max(initial=0))
    zero = scales.zero_toll(stage.solution.accuracy)
    signed = stage.decomposition.never_negative
    missing = False
    for j in stage.points.tolist():
        name, toll, *_ = stage.by_point[j]
        low, high = bounds(toll)
        # A tied toll without a lower bound has the sign of its multipliers.
        low = max(low, 0) if signed[j] else low
        missing |= not np.isfinite([low, high]).all()
        block.lower[name] = min(low if low > -np.inf else -reach, 0)
        block.upper[name] = max(high if high < np.inf else reach, 0)
        # Half, so that a solver's own error cannot lift such a toll over the threshold.
        block.zero_toll[name] = float(zero[j]) / 2
    # Booths are whole numbers even while the heuristic relaxes them, so they must not be scaled.
    stage.model.scaling_factor[block.booth] = stage.model.scaling_factor[block.noise] = 1
    return reach if missing else None


class BoothSearch:
    """The block's `booth` variables are relaxed for the heuristic: each is then |toll| / bound."""

    def __init__(self, search: CuttingPlanes, heuristic: CuttingPlanes, block: BoothCount) -> None:
        self.search, self.heuristic, self.block, self.stage = search, heuristic, block, search.stage
        self.booths = list(block.booth.values())
        self.price = np.array(list(block.booth_price.values()), float)
        place = {name: number for number, name in enumerate(block.booth)}
        self._booth_of = np.array([place[name] for name in block.booth_of.values()], int)
        zero = self.stage.solution.state.scales.zero_toll(self.stage.solution.accuracy)
        self.zero = -self._largest(-zero)
        reach = np.zeros(len(zero))
        reach[self.stage.points] = [
            max(block.upper[a].value, -block.lower[a].value) for a in block.tolls
        ]
        self.reach = np.maximum(self._largest(reach), self.zero)
        self.random = np.random.default_rng(0)
        self.best: Snapshot | None = None
        self.cost = np.inf
        # Costs of booths that differ by less than this are the same.
        self.margin = self.stage.solution.accuracy.violation * (self.price.max(initial=0) or 1)

    def _largest(self, by_point: Floats) -> Floats:
        """For each booth, among the tolls that it charges."""
        found = np.full(len(self.booths), -np.inf)
        np.maximum.at(found, self._booth_of, by_point[self.stage.points])
        return found

    def run(self) -> Outcome:
        search = self.search
        if search.solver.name == "ipopt":
            raise SolverError("ipopt cannot solve for booths, which are integer: use highs or scip")
        search.bound = None
        self._improve_by_heuristic()
        ruled_out = self.stage.add("ruled_out", pyo.ConstraintList(), self.block)
        try:
            while self.best and not self._is_proven() and search.monitor.remaining:
                if not self._improve_by_integer_program(ruled_out):
                    break
        finally:
            self.block.del_component(ruled_out)
        if self.best is None:
            return Outcome("stopped")
        self.best.restore()
        # Later objectives may not gain from tolls that only pass for none.
        self.block.noise.setub(min(1.0, 2 * (self.block.noise.value or 0)))
        return Outcome("optimal" if self._is_proven() else "stopped", has_solution=True)

    def _is_proven(self) -> bool:
        return self.cost <= (self.search.bound or 0) + self.margin

    def _improve_by_integer_program(self, ruled_out: pyo.ConstraintList) -> bool:
        """One solve over the known rows. Says whether another could do more."""
        assert self.best is not None
        search, earlier = self.search, self.search.bound or 0
        self.best.restore()
        self.block.noise.bounds, self.block.noise.value = (1, 1), 1
        outcome = search.relax()
        self.block.noise.bounds = 0, 1
        search.note_bound(outcome)
        search.bound = max(search.bound or 0, earlier)
        promising = outcome.has_solution and search.value() < self.cost - self.margin
        if promising:
            opened = np.array([booth.value > 0.5 for booth in self.booths])
            if not self._settle(opened):
                # Cuts, or the solver's rounding, rule out these booths: open another.
                closed = [b for b, is_open in zip(self.booths, opened, strict=True) if not is_open]
                ruled_out.add(sum(closed) + self.stage.zero >= 1)
        search.record("phase II", self.cost)
        return promising and not outcome.stopped

    @contextmanager
    def _relaxed(self) -> Iterator[None]:
        expression = self.block.objective.expr
        for booth in self.booths:
            booth.domain = pyo.UnitInterval
        try:
            yield
        finally:
            for booth in self.booths:
                booth.domain, booth.bounds = pyo.Binary, (0, 1)
            self.block.objective.expr, self.block.noise.bounds = expression, (0, 1)

    def _least_weighted(self, weight: Floats, valid: bool) -> Floats | None:
        """|toll| at the least Σ weight |toll|, over T if `valid` and else over its known rows."""
        row = sparse.csr_array((weight * self.reach / (weight * self.reach).max())[None] * 100)
        self.block.objective.expr = weighted_sums(row, self.booths)[0]
        return self._solved(valid)

    def _solved(self, valid: bool) -> Floats | None:
        outcome = (self.heuristic.optimise if valid else self.heuristic.relax)()
        return self._largest(abs(self.stage.tolls())) if outcome.has_solution else None

    def _settle(self, opened: Flags) -> bool:
        """Keep the lightest valid tolls that need only these booths, if there are any.

        The other tolls are exactly zero, or else as near to it as the noise in f* allows.
        """
        points, noise = self.stage.solution.supernetwork.toll_points, self.block.noise
        payers = self._largest(points.payers @ self.stage.solution.flow)
        with self.search.monitor.overtime(), self._relaxed():
            for booth, is_open in zip(self.booths, opened.tolist(), strict=True):
                booth.bounds = 0, int(is_open)
            weight = payers + (payers.max() or 1) / 1000
            noise.setub(0)
            if (size := self._least_weighted(weight, valid=True)) is None:
                noise.setub(1)
                self.block.objective.expr = noise
                if self._solved(valid=True) is None:
                    return False
                size = self._largest(abs(self.stage.tolls()))
        for booth, is_open in zip(self.booths, (size > self.zero).tolist(), strict=True):
            booth.value = int(is_open)
        if (small := size[size <= self.zero]).any():
            noise.value = min(1.0, float((2 * small / self.zero[size <= self.zero]).max()))
        if self._need(size) < self.cost:
            self.best, self.cost = self.search.snapshot(), self._need(size)
        return True

    def _improve_by_heuristic(self) -> None:
        count, monitor = len(self.booths), self.search.monitor
        deadline = monitor.remaining * TIME_LEFT
        price, opened, idle = self.price + self.margin, np.ones(count, bool), 0
        with self._relaxed():
            if (size := self._least_weighted(price / self.reach, valid=True)) is None:
                return
            self.search.bound = max(
                float(self.price @ [b.value for b in self.booths]) - count * self.margin, 0
            )
        if self._settle(size > self.zero) or self._settle(opened):
            self.search.record("heuristic", self.cost)
        while idle <= self._patience and monitor.remaining >= deadline and not self._is_proven():
            idle += 1
            weight = price * np.where(opened, OPEN, 1) * self.random.lognormal(0, SPREAD, count)
            share = PRICED_OUT / max(opened.sum(), 2 * PRICED_OUT)
            weight[opened & (self.random.random(count) < share)] *= PROHIBITIVE
            if (size := self._sparse_tolls(weight, price)) is None:
                continue
            if self._need(size) <= self.price @ opened or self.random.random() < WANDER:
                opened = size > self.zero
            if self._need(size) < self.cost - self.margin and self._settle(size > self.zero):
                self.search.record("heuristic", self.cost)
                idle = 0

    @property
    def _patience(self) -> int:
        """The ways to swap booths grow as the square of their number."""
        toll = np.zeros(0) if self.best is None else self._largest(abs(self.best.toll))
        return min(int(np.count_nonzero(toll)) ** 2, len(self.booths) ** 2 // 4, MOST_IDLE)

    def _sparse_tolls(self, weight: Floats, price: Floats) -> Floats | None:
        """Two more steps price out small tolls. Only promising ones are checked against T."""
        floor = FLOOR * self._largest(self.stage.solution.state.scales.trip_toll)
        with self._relaxed():
            size = self._least_weighted(weight, valid=False)
            if size is not None:
                size = self._least_weighted(price / (size + floor), valid=False)
            if size is None or self._need(size) > self.cost + price.mean():
                return None
            return self._least_weighted(price / (size + floor), valid=True)

    def _need(self, size: Floats) -> float:
        return float(self.price @ (size > self.zero))
