"""The travellers' side of a search: one equilibrium after another, and the best so far."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import numpy as np

from tollset.network.arrays import Flags, Floats
from tollset.notes import Stop
from tollset.solvers.bilevel.prices import LinearRules
from tollset.solvers.bilevel.problem import LeaderProblem
from tollset.solvers.bilevel.response import JointResponse, Objective, Response
from tollset.solvers.entropy.split import likeliest
from tollset.solvers.equilibrium.assignment import REFERENCE, Assigner
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import Stall

# An objective this near to its bound, in proportion, leaves nothing to search for.
AT_BOUND = 1e-8
# The work of an equilibrium goes by the arcs on its routes. The first number of them take about a
# second, and even the smallest equilibrium takes as long as the second number would.
QUICK_ARCS, OVERHEAD_ARCS = 1_000_000, 5000
# A search has as many equilibria as would take this many such seconds, and at least so many.
BUDGET_SECONDS, LEAST_BUDGET = 60, 400
# While goals are missed, an attempt is idle unless it cuts the least miss to this share.
NEARER = 0.99

# While dear equilibria only rate a start, this gap will do. Goals within the second share of their
# limits are then too near to judge.
ROUGH_GAP, NEARLY_MET = 1e-6, 0.01


class Finished(Exception):
    """The search has reached its bound, or may not go on."""


class Follower:
    """Keeps the `best` attempt. `stop` says why the attempts were cut short, if they were.

    It has an equilibrium of each case to start from.

    Attributes:
        quick: about how many attempts take a second. It does not depend on the machine.
        budget: how many more attempts may be made.
        patience: how many attempts in a row may come no nearer to goals that are missed.
        bound: on the first objective, as it is minimised.
        is_rough: whether attempts are solved only as far as a comparison of starts needs.
    """

    def __init__(
        self,
        problem: LeaderProblem,
        objectives: Sequence[Objective],
        assigner: Assigner,
        starts: Sequence[Equilibrium],
        stage: str,
    ) -> None:
        self.problem, self.objectives, self.assigner = problem, objectives, assigner
        self.rules, self.stake = LinearRules.of(problem), objectives[0].stake
        self.quick = QUICK_ARCS / sum(len(start.routes.arcs) + OVERHEAD_ARCS for start in starts)
        self.budget = int(max(BUDGET_SECONDS * self.quick, LEAST_BUDGET))
        self.patience, self._miss = np.inf, Stall(NEARER)
        self.bound, self.stop = -np.inf, cast(Stop | None, None)
        self._last, self._stage = list(starts), stage
        self._best: Response | None = None
        self.is_rough = False

    @property
    def best(self) -> Response:
        assert self._best is not None
        return self._best

    def spend(self, equilibria: int) -> None:
        """Raises `Finished` once the time or the budget has run out."""
        monitor = self.assigner.monitor
        self.budget -= equilibria
        spent = self.budget < 0 or (self._miss.rounds > self.patience and self._miss.best > 0)
        if spent or monitor.remaining <= monitor.reserved:
            self.stop = monitor.stop_reason(Stop.BUDGET if spent else Stop.TIME_LIMIT)
            raise Finished

    def attempt(self, decision: Floats, near: Response | None = None) -> Response:
        """The response to a decision that the search considers, solved from one `near` it."""
        self.spend(1)
        response = self.respond(decision, near)
        if self.is_rough and not self._can_be_rough(response):
            response = self.respond(decision, response, exactly=True)
        best, sense = self.consider(response), self.objectives[0].sense
        if best.keeps_policy:
            self._miss.after(best.rank.values[2])
        bound = sense * self.bound if np.isfinite(self.bound) else None
        lower, upper = (bound, sense * best.values[0])[::sense]
        missed = abs(best.limits.excess)[best.limits.weight > 0].max(initial=0)
        self.assigner.monitor.record(
            self._stage, violation=float(missed), lower_bound=lower, upper_bound=upper
        )
        return response

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """Meanwhile equilibria may be rough. The best is solved exactly afterwards."""
        problem, before = self.problem, self.best
        uses_flows = problem.rules.functions.jacobian(None)[:, : len(before.state.flow)].nnz
        self.is_rough = not uses_flows and not problem.policy.caps
        try:
            yield
        finally:
            if self.is_rough and self.best is not before:
                with self.assigner.monitor.overtime():
                    exact = self.respond(self.best.decision, self.best, exactly=True)
                self._best = min(before, exact, key=lambda own: own.rank)
            self.is_rough = False

    def _can_be_rough(self, response: Response) -> bool:
        """Unless it may be the answer: at the bound, or with its goals nearly met."""
        limits, size = response.limits, self.objectives[0].size(response)
        if len(self.problem.goals):
            return bool((abs(limits.excess) > NEARLY_MET)[limits.weight > 0].any())
        return response.values[0] - self.bound > ROUGH_GAP**0.5 * size

    def consider(self, response: Response) -> Response:
        if self._best is None or response.rank < self._best.rank:
            self._best = response
        return self._best

    @property
    def is_at_bound(self) -> bool:
        """Whether no decision can do noticeably better than the best."""
        best, objective = self.best, self.objectives[0]
        counts = best.is_permitted or (best.keeps_policy and objective.is_violation)
        return counts and best.values[0] - self.bound <= AT_BOUND * objective.size(best)

    def is_hopeless(self, decision: Floats) -> bool:
        """Whether a decision is worse than the best, whatever its equilibrium."""
        best, objective = self.best, self.objectives[0]
        value = objective.foreseen(decision) if best.is_permitted else None
        return value is not None and objective.sense * value > best.values[0] + best.ties[0]

    def respond(
        self, decision: Floats, near: Response | None = None, exactly: bool = False
    ) -> Response:
        cases = self.problem.cases
        last = [own.state for own in near.cases] if near else self._last
        actions, toll = np.split(decision, [len(self.problem.names)])
        tasks = (
            (replace(case.costs, actions=actions), toll, case.queues, start, case.ties)
            for case, start in zip(cases, last, strict=True)
        )
        with self.assigner.monitor.muted():
            assigner = self.assigner
            if self.is_rough and not exactly:
                assigner = assigner.within(REFERENCE * ROUGH_GAP)
            states = list(assigner.each(_equilibrium, tasks))
        self._last = [old if new.stop else new for old, new in zip(last, states, strict=True)]
        return JointResponse.of(self.problem, self.objectives, decision, states)


def _equilibrium(
    assigner: Assigner,
    costs: TravelCosts,
    toll: Floats,
    queues: SideConstraints,
    near: Equilibrium,
    ties: Flags,
) -> Equilibrium:
    delays = near.delays if len(near.delays) else None
    moved = not all(map(np.array_equal, (toll, costs.actions), (near.toll, near.costs.actions)))
    state = assigner.equilibrium(costs, toll, near.start, queues, delays=delays, is_near=moved)
    # Near ties count as ties, so that the search ends clear of any that it needs broken.
    return likeliest(state, assigner, ties, queues.functions.jacobian(state.flow), near_ties=True)
