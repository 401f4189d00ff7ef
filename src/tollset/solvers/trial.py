"""Tolls on trial: the flows that they really produce, and whether they keep the policy there."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tollset.errors import ModelError, listing
from tollset.models.declarations import CostIncrease
from tollset.network.arrays import Floats, inner
from tollset.network.paths.routes import Routes
from tollset.solvers.certify.check import Check, check
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.problem.costs import Tolled
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.problem.tolerances import PART_GAP
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.cutting import Candidate
from tollset.solvers.tolls.phases import Tolls
from tollset.solvers.tolls.policy import Policy, Values

# Halvings of the way from tolls that keep the rules at their real flows to tolls that do not.
BISECTIONS = 12


@dataclass(frozen=True, eq=False)
class Trial:
    """Tolls, and the flows that they produce: f* if it passes the check, or else a fresh solve's.

    Without an `assigner` the flows stay at f*, whatever the check says.
    """

    at: SideConstrainedEquilibrium
    toll: Floats
    given_multipliers: Floats
    own: Values
    policy: Policy | None
    assigner: Assigner | None

    @cached_property
    def at_goal_flow(self) -> Check:
        at = self.at
        return check(
            at.problem.costs, at.goals, at.routes, at.flow, self.toll, self.given_multipliers
        )

    @property
    def reproduces(self) -> bool:
        """Whether f* is an equilibrium under these tolls, but for its own noise."""
        return self.at_goal_flow.is_near_equilibrium(self.at.accuracy)

    @property
    def excess(self) -> float:
        """What travellers at f* could save under these tolls."""
        return max(self.at_goal_flow.relative_gap, 0) * self.at.problem.costs.total(self.at.flow)

    @cached_property
    def real(self) -> tuple[Routes, Floats]:
        if self.assigner is None or self.at_goal_flow.is_equilibrium(self.at.accuracy):
            return self.at.routes, self.at.flow
        return self.settled

    @property
    def settled(self) -> tuple[Routes, Floats]:
        """The equilibrium under these tolls, solved from f*."""
        return self._settling[:2]

    @cached_property
    def _settling(self) -> tuple[Routes, Floats, bool]:
        at, costs = self.at, self.at.problem.costs
        assert self.assigner is not None
        tolled = Tolled(costs, at.supernetwork.toll_points.charge @ self.toll)
        assigner = replace(self.assigner, accuracy=at.accuracy)
        with assigner.monitor.overtime():
            dsd = assigner.decomposition(at.supernetwork, tolled, Start(at.supernetwork, at.routes))
            # The goals are judged at these flows, so they must be good to more digits than the gap.
            done = assigner.settle(dsd, costs, tolled, "real equilibrium", closer=True)
        # With every route listed, an equilibrium on simple routes is exact in spite of cycles.
        doubtful = dsd.cycles.needed and not dsd.finder.can_list_routes
        return dsd.routes, dsd.flow, doubtful or (not done and dsd.cycles.worst is not None)

    @property
    def flow(self) -> Floats:
        return self.real[1]

    @property
    def circles(self) -> bool:
        """Whether a cycle that pays keeps the real flows from settling."""
        return self.flow is not self.at.flow and self._settling[2]

    @cached_property
    def goals(self) -> SideConstraints:
        """The adjusted goals, with their own variables as they best suit the real flows."""
        goals = self.at.goals
        return goals if self.flow is self.at.flow else goals.at(goals.best_values(self.flow))

    @cached_property
    def multipliers(self) -> Floats:
        """A goal that the flows leave slack has none (5.1d)."""
        goals, given = self.goals, self.given_multipliers
        values, tolerance = goals.functions.values(self.flow), self.at.accuracy.violation
        if self.assigner is None or goals.violation(values) > tolerance:
            return given
        return np.where(goals.slack(values, given) > tolerance * goals.scale, 0, given)

    @cached_property
    def checked(self) -> Check:
        if self.flow is self.at.flow and np.array_equal(self.multipliers, self.given_multipliers):
            return self.at_goal_flow
        return check(self.at.problem.costs, self.goals, *self.real, self.toll, self.multipliers)

    @property
    def drifts(self) -> bool:
        """Whether the real flows are worse than an optimum, as they can be even on a near tie."""
        at = self.at
        if self.flow is at.flow or not at.marginal:
            return False
        gradient, size = at.problem.objective_slope(at.flow)
        allowed = max(at.accuracy.violation, at.accuracy.gap)
        return inner(gradient, self.flow - at.flow) > allowed * size

    @property
    def meets_goals(self) -> bool:
        """An optimum's goal is f* itself."""
        as_wanted = self.at.problem.optimum is None or (self.reproduces and not self.drifts)
        return as_wanted and self.checked.meets_goals(self.at.accuracy)

    def broken_at(self, flow: Floats) -> list[Any]:
        return self.policy.broken(self.at, flow, self.toll, self.own) if self.policy else []

    @cached_property
    def broken(self) -> list[Any]:
        """The rules that do not hold at the real flows."""
        return self.broken_at(self.flow)


def without_noise(trial: Trial) -> Trial:
    """Tolls too small to need a booth become zero, if the others do as well without them."""
    at = trial.at
    noise = (trial.toll != 0) & (abs(trial.toll) <= at.scales.zero_toll(at.accuracy))
    if not noise.any():
        return trial
    clean = replace(trial, toll=np.where(noise, 0, trial.toll))
    valid = clean.checked.is_equilibrium(at.accuracy) and not clean.broken_at(at.flow)
    if len(at.goals) and at.toll[noise].any():
        before = max(trial.at_goal_flow.relative_gap, at.accuracy.gap / PART_GAP)
        if valid and clean.at_goal_flow.relative_gap > 2 * before:
            # Where costs are flat, a tiny multiplier may be what holds a goal.
            valid = trial.assigner is not None and (
                at.goals.violation(at.goals.functions.values(clean.settled[1]))
                <= 10 * at.accuracy.violation
            )
    return clean if valid and (clean.meets_goals or not trial.meets_goals) else trial


def within_policy(trial: Trial, tolls: Tolls, monitor: Monitor) -> tuple[Trial, bool]:
    """The tolls to offer, and whether they are permitted.

    The toll problem judges rules at f*. If tolls fall short and bring about other flows, a rule
    that only those flows break is named in a note. But the tolls retreat until it holds if it
    guards travellers, if the goals would otherwise be met, or if no tolls keep it at f*.
    """
    if not (broken := trial.broken):
        return trial, True
    at_goal_flow = broken if trial.flow is trial.at.flow else trial.broken_at(trial.at.flow)
    if at_goal_flow and tolls.kept_at_goal_flow:
        monitor.note(f"The tolls break {listing(at_goal_flow)}.")
        return trial, False
    if trial.reproduces and trial.meets_goals and not at_goal_flow:
        return trial, True
    guards = any(isinstance(rule, CostIncrease) for rule in broken)
    must_hold = guards or trial.meets_goals or not tolls.kept_at_goal_flow
    if tolls.shortfall is not None and must_hold and (least := tolls.least()) is not None:
        return _retreat(trial, least, tolls, monitor), True
    if at_goal_flow:
        monitor.note(f"The tolls break {listing(broken)}.")
    else:
        monitor.note(
            f"The tolls keep {listing(broken)} at the goal flow, but not at the real flow."
        )
    return trial, tolls.shortfall is not None and not must_hold


def _retreat(trial: Trial, least: Candidate, tolls: Tolls, monitor: Monitor) -> Trial:
    """The tolls furthest on the way from the `least` to the trial's that keep every rule."""

    def at_share(share: float) -> Trial:
        own = {
            name: (1 - share) * (least.own.get(name) or 0) + share * (value or 0)
            for name, value in trial.own.items()
        }
        toll = (1 - share) * least.toll + share * trial.toll
        return replace(trial, toll=toll, given_multipliers=share * trial.given_multipliers, own=own)

    kept, low, high = at_share(0), 0.0, 1.0
    with monitor.muted():
        if kept.broken:
            failure = (
                "neither the least tolls nor those nearest to the goals keep "
                f"{_families(trial.broken + kept.broken)} at the flows that they produce"
            )
            conflict = "" if tolls.kept_at_goal_flow else f"{tolls.conflict()} That is at f*, and "
            raise ModelError(conflict + failure)
        for _ in range(BISECTIONS):
            if not monitor.remaining:
                break
            if (middle := at_share((low + high) / 2)).broken:
                high = (low + high) / 2
            else:
                kept, low = middle, (low + high) / 2
    monitor.note(
        f"The nearest tolls would break {_families(trial.broken)} at the flows that they produce, "
        f"so these go only {100 * low:.3g}% of the way to them."
    )
    return kept


def _families(rules: list[Any]) -> str:
    return listing(dict.fromkeys(rule.parent_component().name for rule in rules))
