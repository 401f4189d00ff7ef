"""Optimise over P ∩ T, generating the rows of T as they are needed (5.2.4)."""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from tollset.errors import SolverError
from tollset.models.sites import Expression
from tollset.network.arrays import Floats
from tollset.solvers.backends.adapter import Adapter, Outcome
from tollset.solvers.backends.factory import Automatic
from tollset.solvers.backends.highs import only_objective
from tollset.solvers.problem.components import bounds
from tollset.solvers.problem.policy import Values
from tollset.solvers.problem.tolerances import SOLVER
from tollset.solvers.runtime import Monitor
from tollset.solvers.tolls.model import within_bounds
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
