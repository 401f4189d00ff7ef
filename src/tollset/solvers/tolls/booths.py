"""Fewest booths: a heuristic finds valid tolls, and the integer program improves or proves them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from tollset.errors import SolverError
from tollset.models.base import Model
from tollset.models.toll_set import weighted_sums
from tollset.network.arrays import Flags, Floats
from tollset.solvers.backends.adapter import Outcome
from tollset.solvers.tolls.cutting import Candidate, CuttingPlanes

# A smaller toll needs no booth.
NO_TOLL = 1e-7


class BoothSearch:
    """The block's `booth` variables are relaxed for the heuristic: each is then |toll| / bound."""

    def __init__(self, search: CuttingPlanes, block: Model) -> None:
        self.search, self.block, self.stage = search, block, search.stage
        self.booths = list(block.booth.values())
        self.price = np.array(list(block.booth_price.values()), float)
        self.reach = np.array([max(abs(t.lb), abs(t.ub), 1e-9) for t in self.stage.toll])
        self.random = np.random.default_rng(0)
        self.best: Candidate | None = None
        self.cost = np.inf

    def run(self) -> Outcome:
        search = self.search
        if search.solver.name == "ipopt":
            raise SolverError("ipopt cannot solve for booths, which are integer: use highs or scip")
        self._improve_by_heuristic()
        proven = False
        while self.best and not proven and search.monitor.remaining:
            self.best.restore()
            outcome = search.relax()
            if outcome.status == "optimal":
                search.bound = search.value()
            elif outcome.bound is not None and np.isfinite(outcome.bound):
                search.bound = max(outcome.bound, search.bound or 0)
            if not outcome.has_solution:
                break
            if search.value() < self.cost - 1e-6:
                opened = np.array([booth.value > 0.5 for booth in self.booths])
                if not self._settle(opened):
                    # Cuts, or the solver's rounding, rule out these booths: open another.
                    closed = [
                        b for b, is_open in zip(self.booths, opened, strict=True) if not is_open
                    ]
                    self.stage.model.rules.add(sum(closed) + self.stage.model.zero >= 1)
            proven = outcome.status == "optimal" and self.cost <= (search.bound or 0) + 1e-6
            search.record("phase II", self.cost)
        if self.best is None:
            return Outcome("stopped" if not search.monitor.remaining else "infeasible")
        self.best.restore()
        return Outcome("optimal" if proven else "stopped", has_solution=True)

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
            self.block.objective.expr = expression

    def _least_weighted(self, weight: Floats, valid: bool) -> Floats | None:
        """|toll| at the least Σ weight |toll|, over T if `valid` and else over its known rows."""
        row = sparse.csr_array((weight * self.reach / (weight * self.reach).max())[None] * 100)
        self.block.objective.expr = weighted_sums(row, self.booths)[0]
        bound, outcome = self.search.bound, (self.search.optimise if valid else self.search.relax)()
        self.search.bound = bound
        return abs(self.stage.tolls()[self.stage.links]) if outcome.has_solution else None

    def _settle(self, opened: Flags) -> bool:
        """Keep the lightest valid tolls that need only these booths, if there are any."""
        flow = self.stage.payers
        with self.search.monitor.unlimited(), self._relaxed():
            for booth, is_open in zip(self.booths, opened.tolist(), strict=True):
                booth.bounds = 0, int(is_open)
            size = self._least_weighted(flow + 1e-3 * flow.max(initial=0) + 1e-9, valid=True)
        if size is None:
            return False
        for booth, is_open in zip(self.booths, (opened & (size > 0)).tolist(), strict=True):
            booth.value = int(is_open)
        self.best, self.cost = self.search.candidate(), float(self.price @ (opened & (size > 0)))
        return True

    def _improve_by_heuristic(self) -> None:
        """Reweighted least absolute tolls, restarted with a few of the open booths priced out."""
        count, monitor = len(self.booths), self.search.monitor
        patience, deadline = min(count * count // 4, 1500), monitor.remaining / 3
        price, opened, idle = self.price + 1e-6, np.ones(count, bool), 0
        with self._relaxed():
            if self._least_weighted(price / self.reach, valid=True) is None:
                return
            self.search.bound = float(self.price @ [booth.value for booth in self.booths])
        while idle <= patience and (self.best is None or monitor.remaining >= deadline):
            idle += 1
            weight = price * np.where(opened, 0.05, 1) * self.random.lognormal(0, 0.7, count)
            weight[opened & (self.random.random(count) < 4 / max(opened.sum(), 8))] *= 200
            size = self._sparse_tolls(weight, price)
            if size is None:
                if not monitor.remaining:
                    return
                continue
            if self._need(size) <= self.price @ opened or self.random.random() < 0.1:
                opened = size > NO_TOLL
            if self._need(size) < self.cost - 1e-9 and self._settle(size > NO_TOLL):
                self.search.record("heuristic", self.cost)
                idle = 0

    def _sparse_tolls(self, weight: Floats, price: Floats) -> Floats | None:
        """Two more steps price out small tolls. Only promising ones are checked against T."""
        floor = 0.02 * self.search.separator.trip_cost
        with self._relaxed():
            size = self._least_weighted(weight, valid=False)
            if size is not None:
                size = self._least_weighted(price / (size + floor), valid=False)
            if size is None or self._need(size) > self.cost + price.mean():
                return None
            return self._least_weighted(price / (size + floor), valid=True)

    def _need(self, size: Floats) -> float:
        return float(self.price @ (size > NO_TOLL))


def bound_tolls(search: CuttingPlanes, known: Floats) -> bool:
    """Booths need finite bounds on tolls. Supply generous ones, and say whether any was missing."""
    reach = 10 * max(search.separator.trip_cost, abs(known).max(initial=0))
    missing = False
    for toll in search.stage.toll:
        low, high = toll.bounds
        # A tied toll without a lower bound has the sign of its multipliers.
        signed = low is None and id(toll) in search.stage.never_negative
        missing |= high is None or (low is None and not signed)
        toll.bounds = (
            (0 if signed else -reach) if low is None else low,
            reach if high is None else high,
        )
    if missing:
        search.monitor.note(
            f"Counting booths needs bounds on tolls, so {reach:.4g} stood in for the missing ones. "
            "Give bounds of your own for a proof."
        )
    return missing
