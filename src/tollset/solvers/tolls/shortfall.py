"""Insufficient tolls (5.2.4): the permitted tolls nearest to T, and the rules in their way.

Each question has a model of its own, stated like the toll problem's but with other rows.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.base import active
from tollset.models.objectives import minimise, nearest, nearest_to
from tollset.solvers.backends.adapter import Adapter
from tollset.solvers.backends.presolve import Presolve
from tollset.solvers.problem.tolerances import SOLVER, SOLVER_NOISE
from tollset.solvers.runtime.monitor import Monitor, OutOfTime
from tollset.solvers.tolls import objectives as aims
from tollset.solvers.tolls.cutting import Candidate, CuttingPlanes
from tollset.solvers.tolls.excess import ExcessRows
from tollset.solvers.tolls.model import Tie, TollModel
from tollset.solvers.tolls.phases import Tolls, aiming, phase_two
from tollset.solvers.tolls.policy import Policy
from tollset.solvers.tolls.rows import Differences, Rows
from tollset.solvers.tolls.separation import Separator

# The pull towards the first stage's tolls: per unit of cost, a share of the average pair's demand.
PULL = 1e-3
# Beyond this many tolls, optimising over the nearest ones takes minutes.
MOST_TO_CHOOSE_AMONG = 1000


@dataclass(frozen=True)
class Diagnosis:
    separator: Separator
    policy: Policy
    tie: Tie
    solver: Callable[[], Adapter]
    monitor: Monitor

    def search(
        self, kind: type[Rows], policy: Policy, tie: Tie, elastic: bool = False
    ) -> CuttingPlanes:
        stage, presolve = TollModel(self.separator.at, policy, tie, elastic), Presolve()
        presolve.absorb(active(stage.model, pyo.Constraint))
        presolve.settle()
        return CuttingPlanes(kind(stage, self.separator), self.solver(), self.monitor)

    def nearest_permitted(self, levels: list[Any]) -> Tolls:
        """The tolls in P that leave f* the least excess cost, and of those the best."""
        policy, tie, freed = self.policy, self.tie, self.tie.freed(self.separator.at, self.policy)
        if not self._permits(policy, tie):
            if not self._permits(policy, freed):
                # Such rules may well hold at the flows that other tolls bring about.
                policy = policy.on_tolls_alone()
                if not self._permits(policy, freed):
                    raise ModelError(self.conflict(policy))
            if policy is self.policy or not self._permits(policy, tie):
                tie = freed
                self.monitor.note(
                    "The policy admits no tolls that are tied to the goals by (4.1), so these are "
                    "not. Set free tolls to drop that tie."
                )
        found = self._least_excess(self.search(ExcessRows, policy, tie), levels)
        return replace(
            found,
            kept_at_goal_flow=policy is self.policy,
            blame=self.blame,
            conflict=lambda: self.conflict(self.policy),
            wary=lambda: self._wary(levels),
        )

    def _wary(self, levels: list[Any]) -> Tolls | None:
        if self.separator.wary:
            return None
        wary = replace(self, separator=Separator(self.separator.at, wary=True))
        # A policy may call for subsidies that only traffic keeps from paying.
        with suppress(ModelError, OutOfTime):
            return replace(wary.nearest_permitted(levels), least=wary.least_tolls)
        return None

    def _permits(self, policy: Policy, tie: Tie) -> bool:
        """Whether P is not shown to be empty."""
        search = self.search(Rows, policy, tie)
        with aiming(search.stage, lambda _: minimise(0)):
            outcome = search.optimise()
        return outcome.has_solution or outcome.stopped

    def conflict(self, policy: Policy) -> str:
        """Names a smallest set of rules that cannot hold together."""
        conflict, freed = policy.families, self.tie.freed(self.separator.at, self.policy)
        for family in policy.families:
            rest = [name for name in conflict if name != family]
            if not self._permits(policy.only(rest), freed):
                conflict = rest
        return (
            f"the policy permits no tolls at all: {listing(conflict)} cannot hold"
            f"{' together' if len(conflict) > 1 else ''}. (Subsidies need a lower bound on tolls "
            "that allows them, and may not pay for driving in circles.)"
        )

    def least_tolls(self) -> Candidate | None:
        """The tolls nearest to none that keep the rules on tolls alone."""
        search = self.search(
            Rows, self.policy.on_tolls_alone(), self.tie.freed(self.separator.at, self.policy)
        )
        with aiming(search.stage, nearest(0)):
            return search.candidate() if search.optimise().has_solution else None

    def _least_excess(self, search: CuttingPlanes, levels: list[Any]) -> Tolls:
        rows, stage, monitor = search.rows, search.stage, self.monitor
        assert isinstance(rows, ExcessRows)
        seen: list[tuple[float, Candidate]] = []

        def keep_nearest(excess: float) -> None:
            if not seen or excess < seen[0][0]:
                seen[:] = [(excess, search.candidate())]

        rows.on_permitted = keep_nearest
        if (shortfall := _minimise_excess(search, rows)) is None:
            if not seen:
                return Tolls(None)
            monitor.note(f"Nearer tolls may exist: {monitor.stop_reason}.")
            return Tolls(
                seen[0][1], lower_bound=search.bound, upper_bound=seen[0][0], shortfall=seen[0][0]
            )
        if len(stage.toll) > MOST_TO_CHOOSE_AMONG:
            monitor.note(
                "With so many tolls, the objective does not choose among the nearest ones."
            )
            return Tolls(search.candidate(), shortfall=shortfall)
        # Many tolls come equally near, and the objectives choose among them.
        reached = max(shortfall, seen[0][0]) if seen else shortfall
        rows.hold(reached * (1 + SOLVER) + SOLVER_NOISE * stage.at.scales.total.min())
        rows.block.objective.deactivate()
        stated = [aims.state(stage, level) for level in levels]
        return replace(phase_two(search, stated), shortfall=shortfall)

    def blame(self) -> dict[str, float]:
        """The least easing of rules that lets tolls achieve f*: amounts to add to their limits."""
        if (at := self.separator.at).needs_circling:
            return {}
        search = self.search(Differences, self.policy, self.tie, elastic=True)
        slacks = search.stage.elastic_slacks
        with aiming(search.stage, lambda _: minimise(pyo.quicksum(s for _, s, _ in slacks))):
            outcome = search.optimise()
        if not outcome.has_solution:
            if not outcome.stopped and at.chargeable:
                self.monitor.note(
                    "Only subsidies that pay for driving in circles could reproduce the goal flow."
                )
            return {}
        noise = 10 * SOLVER * search.stage.unit.min()
        eased = {str(rule): size * s.value for rule, s, size in slacks if (s.value or 0) > noise}
        if eased:
            self.monitor.note(f"The goals could be achieved by easing {listing(eased, 5)}.")
        return eased


def _minimise_excess(search: CuttingPlanes, rows: ExcessRows) -> float | None:
    """The least excess, with the variables at tolls that leave it; None if the search was stopped.

    Most tolls hardly matter to the excess, and would wander from one violated row to the next. A
    slight pull towards the first stage's tolls keeps them where few rows are needed.
    """
    stage, separator = search.stage, rows.separator
    anchor = stage.add("anchor", nearest_to(stage.reference_tolls(), stage.model))
    anchor.objective.deactivate()
    rows.pull(
        PULL * float(separator.graph.demand.mean() * separator.charge.max()) * anchor.objective.expr
    )
    outcome = search.optimise("phase I")
    # A bound on the pulled objective is none on the excess.
    search.bound = None
    rows.pull(0)
    anchor.deactivate()
    if outcome.status != "optimal":
        return None
    pulled, excess = search.candidate(), search.value()
    if search.relax().status == "optimal" and search.value() >= excess * (1 - 100 * SOLVER):
        pulled.restore()
    elif search.optimise("phase I").status != "optimal":
        return None
    return max(search.value(), 0)
