"""The second stage: the best tolls in P ∩ T by Phase I and Phase II (5.2.4)."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models import objectives
from tollset.models.base import Model
from tollset.solvers.backends import factory
from tollset.solvers.backends.adapter import Outcome
from tollset.solvers.equilibrium.side_constrained import SideConstrainedEquilibrium
from tollset.solvers.monitor import Monitor
from tollset.solvers.problem.convexity import not_convex
from tollset.solvers.problem.functions import Functions
from tollset.solvers.tolls.booths import BoothSearch, bound_tolls
from tollset.solvers.tolls.cutting import Candidate, CuttingPlanes
from tollset.solvers.tolls.model import TollModel
from tollset.solvers.tolls.policy import Policy, broken_rules
from tollset.solvers.tolls.separation import Separator
from tollset.solvers.tolls.shortfall import (
    LeastExcess,
    WithinPolicy,
    blame,
    require_permitted_tolls,
)

Search = TypeVar("Search", bound=CuttingPlanes)

# How much of an earlier objective a later one may give up, relative to its optimum.
GIVE = 1e-9
# Beyond this many tolls, optimising over the nearest ones takes minutes.
MOST_TO_CHOOSE_AMONG = 1000


@dataclass(frozen=True)
class Tolls:
    """`found` is None if time ran out first. With a `shortfall`, it lies in P but not in T."""

    found: Candidate | None
    values: list[float] = field(default_factory=list)
    lower_bound: float | None = None
    upper_bound: float | None = None
    proven: bool = False
    shortfall: float | None = None
    blame: dict[str, float] = field(default_factory=dict)
    policy: Policy | None = None

    def broken_at(self, at: SideConstrainedEquilibrium) -> list[str]:
        if self.found is None or self.policy is None:
            return []
        return broken_rules(self.policy, at, self.found.toll, self.found.extras)


class TollOptimiser:
    def __init__(
        self,
        at: SideConstrainedEquilibrium,
        policy: Policy,
        solver: Any,
        monitor: Monitor,
        free: bool,
        aggregate: bool,
    ) -> None:
        self.at, self.policy, self.monitor, self.free = at, policy, monitor, free
        self._solver, self._aggregate = solver, aggregate
        self.separator = Separator(at)

    @cached_property
    def search(self) -> CuttingPlanes:
        return self.searching(CuttingPlanes, TollModel(self.at, self.policy, self.free))

    def searching(self, kind: type[Search], stage: TollModel) -> Search:
        solver = factory.Automatic() if self._solver is None else factory.adapter(self._solver)
        return kind(stage, self.separator, solver, self.monitor, self._aggregate)

    def without_policy(self) -> "TollOptimiser":
        choices = self._solver, self.monitor, self.free, self._aggregate
        return TollOptimiser(self.at, self.policy.only([]), *choices)

    def solve(self, levels: list[Any]) -> Tolls:
        if not self.at.marginal and any(
            isinstance(v, str) and v == "marginal_cost" for v in levels
        ):
            raise ModelError(
                "marginal-cost tolls need the system optimum on all links, and with classes, "
                "tolls by class without exemptions"
            )
        if any(getattr(level, "needs_bounds", False) for level in levels):
            self.separator.leave_room()
        outcome = self.phase_one()
        if outcome.stopped:
            return Tolls(None)
        if outcome.has_solution:
            tolls = self._phase_two(self.search, levels)
        else:
            tolls = self._nearest_permitted(levels)
        return replace(tolls, policy=self.policy)

    def phase_one(self) -> Outcome:
        """A point of P ∩ T: the first stage's tolls if they are permitted, or else the nearest."""
        search, stage = self.search, self.search.stage
        cycles = self.at.finder.cycles(self.separator.cost + self.at.toll_cost)
        if stage.load_reference() and self.at.chargeable and not cycles:
            return Outcome("optimal", has_solution=True)
        stage.aim(block := self._block(search, "multipliers"))
        outcome = search.optimise("phase I")
        block.deactivate()
        return outcome

    def _block(self, search: CuttingPlanes, level: Any) -> Model:
        stage = search.stage
        if isinstance(level, str):
            reference = dict(
                zip(stage.model.links, self.at.toll[stage.links].tolist(), strict=True)
            )
            return objectives.nearest_to(reference, stage.model)
        if not hasattr(level, "is_expression_type"):
            return level(stage.model)
        sense = getattr(level, "sense", pyo.minimize)
        block = objectives.minimise(
            stage.translate(level.expr if hasattr(level, "sense") else level)
        )
        block.objective.sense = sense
        return block

    def _phase_two(self, search: CuttingPlanes, levels: list[Any]) -> Tolls:
        best, stage = search.candidate(), search.stage
        values: list[float] = []
        bounds: list[float | None] = [None, None]
        proven = True
        for number, level in enumerate(levels):
            if getattr(level, "needs_bounds", False):
                proven &= not bound_tolls(search, best.toll)
            objective = stage.aim(block := self._block(search, level))
            incumbent = _value_at(search, block, best)
            nothing_to_choose = not stage.toll and not stage.extras
            if nothing_to_choose or (isinstance(level, str) and incumbent == 0):
                outcome, search.bound = Outcome("optimal", has_solution=True), incumbent
            elif hasattr(block, "booth"):
                outcome = BoothSearch(search, block).run()
            else:
                outcome = search.optimise("phase II", incumbent)
            if outcome.status == "unbounded":
                raise ModelError(
                    "the toll objective is unbounded: tolls can grow without end and still achieve "
                    "the goals. Give bounds on tolls (max, and min for subsidies)"
                )
            if outcome.has_solution:
                incumbent, best = search.value(), search.candidate()
            if isinstance(level, str) and incumbent > 1e-6:
                self.monitor.note(f"The policy rules out the {level} tolls; these are the nearest.")
            values.append(incumbent)
            if number == 0:
                bounds = [search.bound, incumbent][:: int(objective.sense)]
            proven &= outcome.status == "optimal" and self._convex(stage, objective)
            if outcome.status != "optimal":
                reason = self.monitor.stop_reason if outcome.stopped else "the solver lost accuracy"
                self.monitor.note(f"The tolls are valid but not proven best: {reason}.")
            if number + 1 < len(levels):
                best.restore()
                _hold(stage, objective, incumbent)
        return Tolls(best, values, bounds[0], bounds[1], proven)

    def _convex(self, stage: TollModel, objective: Any) -> bool:
        rows = list(stage.nonlinear)
        if objective.polynomial_degree() not in (0, 1):
            rows.append((-np.inf, int(objective.sense) * objective.expr, 0))
        if not rows:
            return True
        variables = list(stage.model.component_data_objects(pyo.Var))
        column = {id(variable): j for j, variable in enumerate(variables)}
        here = np.array([variable.value or 0 for variable in variables], float)
        lower, bodies, upper = zip(*rows, strict=True)
        try:
            functions = Functions(((b, b) for b in bodies), len(here), lambda v: column[id(v)])
        except ModelError:
            convex = False
        else:
            points = [here, here / 2, 2 * here, abs(here) + self.separator.trip_cost]
            convex = not not_convex(functions, np.array(lower), np.array(upper), points).any()
        if not convex:
            self.monitor.note(
                "The toll problem is not convex, so the tolls may be best only locally."
            )
        return convex

    def _nearest_permitted(self, levels: list[Any]) -> Tolls:
        at, policy, monitor = self.at, self.policy, self.monitor
        require_permitted_tolls(
            policy, lambda p: self.searching(WithinPolicy, TollModel(at, p, True))
        )
        free = (
            self.free or not self.searching(WithinPolicy, TollModel(at, policy, False)).any_point()
        )
        if free and not self.free:
            monitor.note(
                "The policy admits no tolls that are tied to the goals by (4.1), so these are not. "
                "Set free tolls to drop that tie."
            )
        search = self.searching(LeastExcess, TollModel(at, policy, free))
        if (shortfall := search.least()) is None:
            if search.nearest is None:
                return Tolls(None)
            monitor.note(f"Nearer tolls may exist: {monitor.stop_reason}.")
            excess, found = search.nearest
            return Tolls(found, lower_bound=search.bound, upper_bound=excess, shortfall=excess)
        # Many tolls come equally near, and the objectives choose among them.
        if len(search.stage.toll) <= MOST_TO_CHOOSE_AMONG:
            search.hold(shortfall * (1 + GIVE) + GIVE)
            nearest = replace(self._phase_two(search, levels), shortfall=shortfall)
        else:
            monitor.note(
                "With so many tolls, the objective does not choose among the nearest ones."
            )
            nearest = Tolls(search.candidate(), shortfall=shortfall)
        eased = blame(self.searching(CuttingPlanes, TollModel(at, policy, self.free, elastic=True)))
        if eased is None and at.chargeable:
            monitor.note("Only subsidies that pay for driving in circles could achieve the goals.")
        elif eased:
            monitor.note(f"The goals could be achieved by easing {listing(eased, 5)}.")
        return replace(nearest, blame=eased or {})


def _value_at(search: CuttingPlanes, block: Model, known: Candidate) -> float:
    """An upper bound from tolls that are known to be valid (footnote 7)."""
    known.restore()
    if hasattr(block, "complete"):
        block.complete()
    return search.value()


def _hold(stage: TollModel, objective: Any, optimum: float) -> None:
    body = int(objective.sense) * (objective.expr - optimum) / max(abs(optimum), 1) ** 0.5
    stage.model.rules.add(body + stage.model.zero <= GIVE * max(abs(optimum), 1) ** 0.5)
    if objective.polynomial_degree() not in (0, 1):
        stage.nonlinear.append((-np.inf, body, 0))
