"""Optimise over P ∩ T, generating the rows of T as they are needed (5.2.4)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.toll_set import add_cuts
from tollset.network.arrays import Floats
from tollset.network.paths.differences import distinct
from tollset.solvers.backends.adapter import Adapter, Outcome
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.reading import active, bounds
from tollset.solvers.tolls.model import TollModel
from tollset.solvers.tolls.separation import Cuts, Separator

# A row with this much slack, as a share of an average trip's cost, is dropped.
SLACK = 0.003
# With no more tolls or new rows than this, being choosy about rows gains nothing.
FEW = 200


@dataclass(frozen=True)
class Candidate:
    """The values of all variables of a toll model at one moment."""

    toll: Floats
    multipliers: Floats
    extras: dict[str, float | None]
    values: list[tuple[Any, float | None]]

    def restore(self) -> None:
        for variable, number in self.values:
            variable.set_value(number, skip_validation=True)


class CuttingPlanes:
    """`bound` is the last relaxation's optimum, a bound on that of [TOP] (footnote 9)."""

    def __init__(
        self,
        stage: TollModel,
        separator: Separator,
        solver: Adapter,
        monitor: Monitor,
        aggregate: bool = False,
    ) -> None:
        self.stage, self.separator, self.solver, self.monitor = stage, separator, solver, monitor
        self._aggregate = aggregate
        self._rows: dict[tuple[int, int], Any] = {}
        self._droppable: list[tuple[Cuts, list[tuple[int, int]]]] = []
        self._dropped: set[tuple[int, int]] = set()
        self.bound: float | None = None
        self.gap = np.inf
        self.begin()

    def begin(self) -> None:
        """The routes of the first stage give the first rows."""
        if not self._aggregate and (self.stage.toll or not self.stage.at.chargeable):
            self.add(self.separator.equalities())

    @property
    def objective(self) -> Any:
        return active(self.stage.model, pyo.Objective)[0]

    def value(self) -> float:
        """The objective at the current point. A variable that no solver has seen counts as 0."""
        for variable in self.stage.model.component_data_objects(pyo.Var):
            if variable.value is None:
                variable.set_value(float(np.clip(0, *bounds(variable))), skip_validation=True)
        return float(pyo.value(self.objective))

    def candidate(self) -> Candidate:
        stage = self.stage
        values = [(v, v.value) for v in stage.model.component_data_objects(pyo.Var)]
        extras = {name: variable.value for name, variable in stage.extras.items()}
        return Candidate(stage.tolls(), stage.multipliers(), extras, values)

    def optimise(self, phase: str | None = None, incumbent: float | None = None) -> Outcome:
        """Optimise the active objective. `incumbent` is its best value known in P ∩ T."""
        self.bound = None
        outcome = self._cut_until_valid(phase, incumbent)
        if outcome.status in ("unbounded", "no optimum"):
            return self._cut_far_away(phase, incumbent)
        return outcome

    def relax(self) -> Outcome:
        """Solve over the rows that are known so far."""
        if not self.monitor.remaining:
            return Outcome("stopped")
        outcome = self.solver.solve(self.stage.model, self.monitor)
        if outcome.status == "failed":
            raise SolverError(f"{self.solver.name} failed on the toll problem: try another solver")
        return outcome

    def record(self, phase: str, incumbent: float | None) -> None:
        low, high = (self.bound, incumbent)[:: int(self.objective.sense)]
        self.monitor.record(
            phase, gap=self.gap, cuts=len(self._rows), lower_bound=low, upper_bound=high
        )

    def _cut_until_valid(self, phase: str | None, incumbent: float | None) -> Outcome:
        while True:
            outcome = self.relax()
            if outcome.stopped and outcome.bound is not None and np.isfinite(outcome.bound):
                self.bound = outcome.bound
            if not outcome.has_solution:
                return outcome
            toll, found = self.stage.tolls(), self.value() if phase else None
            valid = not self.separate(toll)
            if phase and not valid:
                self._drop_slack_cuts(toll)
            if phase:
                self.bound = self.bound if outcome.stopped else found
                self.record(phase, found if valid else incumbent)
            if valid:
                return outcome
            if outcome.stopped:
                return Outcome("stopped")

    def _drop_slack_cuts(self, toll: Floats) -> None:
        """Rows that are far from binding only slow the solver. None is dropped twice."""
        for cuts, keys in self._droppable:
            far = cuts.violation(toll) < -SLACK * self.separator.trip_cost
            for i in np.flatnonzero(far):
                if keys[i] not in self._dropped:
                    self._dropped.add(keys[i])
                    self._rows.pop(keys[i]).deactivate()

    def _cut_far_away(self, phase: str | None, incumbent: float | None) -> Outcome:
        """Tell an unbounded problem from one that only lacks a cut, inside ever larger boxes."""
        tolls, last = self.stage.toll, None
        own = [bounds(toll) for toll in tolls]
        for reach in self.separator.trip_cost * np.array([1e2, 1e3, 1e4, 1e5, 1e6]):
            for toll, (low, high) in zip(tolls, own, strict=True):
                toll.bounds = tuple(np.clip([-reach, reach], low, high).tolist())
            boxed = self._cut_until_valid(None, None)
            found = self.stage.tolls()
            for toll, sides in zip(tolls, own, strict=True):
                toll.bounds = sides
            if boxed.stopped:
                return Outcome("stopped")
            outcome = self._cut_until_valid(phase, incumbent)
            if outcome.status not in ("unbounded", "no optimum"):
                return outcome
            if boxed.has_solution:
                if last is not None and self.separator.endless((found - last) / reach):
                    break
                last = found
        return Outcome(
            "infeasible" if last is None and boxed.status != "unbounded" else "unbounded"
        )

    def separate(self, toll: Floats) -> int:
        """Add rows that the tolls violate, and say how many."""
        separator = self.separator
        shortest, self.gap = separator.search(toll)
        find = separator.aggregate_cut if self._aggregate else separator.route_cuts
        added = self.add(separator.cycles(shortest)) + self.add(find(toll, shortest), toll)
        if not added and self.gap > 0.5 * separator.at.accuracy.gap:
            added = self.add(separator.equalities(toll))
        return added + self.add_cost_caps(toll)

    def add_cost_caps(self, toll: Floats) -> int:
        caps = zip(self.stage.policy.caps, self.stage.cap_excess, strict=True)
        return sum(
            self.add(self.separator.cost_caps(toll, cap.limit, excess.value or 0), toll, excess)
            for cap, excess in caps
        )

    def add(self, cuts: Cuts, toll: Floats | None = None, allowance: Any = None) -> int:
        """Add the cuts that are new; given the tolls, only the deepest of them."""
        stage = self.stage
        keys = [(id(allowance), key) for key in cuts.key.tolist()]
        new = np.array([i for i in distinct(cuts.key)[0] if keys[i] not in self._rows], int)
        rows = cuts.rows[:, stage.links]
        size = np.diff(rows.indptr)
        # A row without a toll in it says nothing, unless no toll can satisfy it.
        untolled = cuts.violation(np.zeros(cuts.rows.shape[1]))
        new = new[(size[new] > 0) | (untolled[new] > self.separator.tolerance)]
        most = max(len(stage.links), FEW)
        if toll is not None and len(new) > most:
            depth = cuts.violation(toll)[new]
            new = np.sort(new[np.argsort(-depth, kind="stable")[:most]])
        if not len(new):
            return 0
        # The last column is the allowance; or a variable fixed at zero, so that no row is empty.
        last = (size[new, None] == 0) | (allowance is not None)
        rows = sparse.hstack([rows[new], -sparse.csr_array(last, dtype=float)], format="csr")
        variables = [*stage.toll, stage.model.zero if allowance is None else allowance]
        added = add_cuts(stage.model.toll_set, variables, rows, cuts.lower[new], cuts.upper[new])
        self._rows.update(zip((keys[i] for i in new), added, strict=True))
        if allowance is None and len(stage.links) > FEW:
            self._droppable.append((cuts[new], [keys[i] for i in new]))
        return len(added)
