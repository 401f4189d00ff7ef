"""A generated set of logit routes must follow the tolls.

Under given tolls the set is extended until no missing route matters, so it depends on the tolls
alone. A solve is repeated on the set of its own tolls, so that an evaluation of those agrees.
The bins of a spread follow the tolls likewise, and only ever grow finer.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from tollset.network.arrays import Floats
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.bins import WAYS, Need, divided, is_bin, with_bins
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.answer import Answer
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner
from tollset.solvers.equilibrium.baseline import anchored, with_baseline
from tollset.solvers.equilibrium.outcome import Outcome
from tollset.solvers.equilibrium.route_generation import (
    carried_over,
    missing_routes,
    moved_tolls,
    with_routes,
)
from tollset.solvers.equilibrium.side_constrained import FirstStage
from tollset.solvers.equilibrium.spread import AIMED, residual
from tollset.solvers.equilibrium.stopping import Ending
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.solve import Plan, Solved, evaluate

# If the set still changes after so many solves, it only grows from then on.
MOST_REPEATS = 4
# All bins are divided so many times at first, while their pairs times the links stay so small.
FIRST_DIVISIONS, SMALL = 2, 100_000
# Equilibria that only show which routes are missing, or which bins to divide first, have this gap.
ROUGH_GAP = 1e-6
# Traffic may respond little to a toll, so goals are met to this share of the bins' own error.
VIOLATION_SHARE = 0.01

Solve = Callable[..., Solved]


class Compiler:
    """Compiles a study on its own routes, and on any further ones. The demand curves stay."""

    def __init__(
        self,
        compile_on: Callable[[Supernetwork], Problem],
        supernetwork: Supernetwork,
        assigner: Assigner,
        earlier: Answer | None,
    ) -> None:
        self._compile, self._assigner, self._earlier = compile_on, assigner, earlier
        self._rough = assigner.within(ROUGH_GAP)
        self._generates = supernetwork.travellers.generates_routes
        problem = compile_on(first_bins(supernetwork, compile_on, assigner))
        start = earlier.start if earlier else None
        if self._generates and (not problem.flows.costs.is_anchored or supernetwork.today.any()):
            # The given trips must come back under today's tolls, on the routes that they then have.
            problem = self._closed(
                problem, lambda own, _: assigner.as_given(own.flows.costs, "routes")
            )[0]
        self.problem, self.start = with_baseline(problem, assigner, start)

    def evaluate(self, toll: Floats, plan: Plan) -> Solved:
        if not self._generates:
            problem, start, closer = self.problem, self.start, JUST_INSIDE
            while problem.flows.costs.supernetwork.travellers.has_spread:
                costs, queues = problem.flows.costs, problem.queues
                state = self._assigner.equilibrium(
                    costs, toll, start, queues, closer=closer, stage="spread"
                )
                if state.stop or (start := (left := residual(state)).finer(state)) is None:
                    start = state.start
                    break
                problem = self._on(start)
                closer = max(self._assigner.accuracy.gap / left.gap, JUST_INSIDE)
            return evaluate(problem, toll, plan, start)
        problem, state = self._under(
            self.problem, self.problem.flows.costs.supernetwork, toll, self.start
        )
        return evaluate(problem, state.toll, plan, state.start)

    def today(self, plan: Plan) -> Solved:
        return self.evaluate(self.problem.flows.costs.supernetwork.today, plan)

    def solve(self, solve: Solve) -> Solved:
        """`solve` takes a problem, and the keywords `start` and `earlier`."""
        problem, start, earlier = self.problem, self.start, self._earlier
        if problem.flows.costs.supernetwork.travellers.has_spread and not problem.leader:
            problem, start = self._with_bins_for_goals(problem, start)
        for repeats in count() if not self._generates else ():
            found = solve(problem, start=start, earlier=earlier)
            if (start := finer_start(earlier := found.answer)) is None:
                return found
            problem = self._on(start)
            if problem.leader and repeats >= MOST_REPEATS:
                solve = partial(solve, onward=True)
        monitor, complete = self._assigner.monitor, None
        for repeats in count():
            monitor.reserved = monitor.remaining / 2 if monitor.remaining < np.inf else 0
            found = solve(problem, start=start, earlier=earlier)
            answer, s = found.answer, found.answer.supernetwork
            if answer.summary.status == "not_converged":
                break
            if (ways_round := _ways_round(answer)) is not None:
                problem, start = self._extended(problem, answer.state, ways_round)
                continue
            lacking = any(own.code == "routes_missing" for own in answer.summary.notes)
            complete = complete if lacking else found
            base = self.problem if repeats < MOST_REPEATS else problem
            near = carried_over(answer.state, base.flows.costs.supernetwork)
            problem, state = self._under(base, s, answer.toll, near)
            if not lacking and (state.stop or _agrees(answer, state)):
                break
            start = replace(state.start, multipliers=answer.start.multipliers)
            earlier = replace(answer, toll=state.toll)
            if problem.leader and repeats:
                # The second search saw nearly these routes, so a descent from its end is enough.
                solve = partial(solve, onward=True)
        return found if answer.summary.status != "not_converged" else complete or found

    def _with_bins_for_goals(
        self, problem: Problem, start: Start | None
    ) -> tuple[Problem, Start | None]:
        """Rough first stages show most of the bins that the tolls will need."""
        exact, gap, error = self._assigner.accuracy, ROUGH_GAP, 1.0
        while len(problem.flows.goals) and not problem.flows.optimum:
            violation = max(min(AIMED, VIOLATION_SHARE * error), exact.violation)
            accuracy = replace(exact, gap=gap, violation=violation)
            stage = FirstStage(problem.flows, replace(self._assigner, accuracy=accuracy), start)
            method = replace(stage.method, accuracy=accuracy, for_tolls=False)
            if (ending := method.run()) is not Ending.CONVERGED:
                break
            found = stage.solution(Outcome.of(method, ending))
            left = residual(state := found.under(found.toll), found.goals)
            if (finer := left.finer(state)) is None:
                return problem, found.start
            problem = self._on(start := _at_same_prices(finer, found.start))
            gap, error = min(ROUGH_GAP, left.gap), left.error
        return problem, start

    def _on(self, start: Start) -> Problem:
        return with_baseline(self._compile(start.supernetwork), self._assigner, start)[0]

    def _under(
        self, problem: Problem, s: Supernetwork, toll: Floats, start: Start | None
    ) -> tuple[Problem, Equilibrium]:
        """The set and the equilibrium that these tolls of the supernetwork `s` bring about."""

        def equilibrium(own: Problem, last: Equilibrium | None) -> Equilibrium:
            costs = own.flows.costs
            near = start if last is None else carried_over(last, costs.supernetwork)
            moved = moved_tolls(toll, s, costs.supernetwork)
            return self._rough.equilibrium(
                costs, moved, near, own.queues, closer=JUST_INSIDE, stage="routes"
            )

        return self._closed(problem, equilibrium)

    def _closed(
        self, problem: Problem, equilibrium: Callable[[Problem, Equilibrium | None], Equilibrium]
    ) -> tuple[Problem, Equilibrium]:
        state = equilibrium(problem, None)
        while state.stop is None and (missing := missing_routes(state)) is not None:
            problem = self._extended(problem, state, missing)[0]
            state = equilibrium(problem, state)
        return problem, state

    def _extended(self, old: Problem, state: Equilibrium, missing: Routes) -> tuple[Problem, Start]:
        problem = self._compile(with_routes(state.supernetwork, missing))
        start = carried_over(state, problem.flows.costs.supernetwork)
        if old.flows.costs.is_anchored:
            flows = replace(problem.flows, costs=problem.flows.costs.anchored_as(old.flows.costs))
            problem = with_baseline(replace(problem, flows=flows), self._assigner, start)[0]
        return problem, start


def first_bins(
    s: Supernetwork, compile_on: Callable[[Supernetwork], Problem], assigner: Assigner
) -> Supernetwork:
    """Few pairs can afford fine bins from the start, which show a search the whole range.

    The base is never solved again, so the bins that today's tolls need come first too.
    """
    if not any(c.spread for c in s.travellers.classes):
        return s
    s = with_bins(s)
    for _ in range(FIRST_DIVISIONS):
        binned = np.array([is_bin(c) for c in s.travellers.classes])[s.pairs.layer]
        if (
            WAYS * binned.sum() * len(s.index.links) > SMALL
            or (finer := divided(s, Need.of_all(np.flatnonzero(binned)))) is None
        ):
            break
        s = finer
    while s.today.any():
        today = anchored(costs := compile_on(s).flows.costs, assigner)[1]
        state = today or assigner.as_given(costs, "spread")
        if (start := residual(state).finer(state)) is None:
            break
        s = start.supernetwork
    return s


def finer_start(answer: Answer) -> Start | None:
    """With finer bins, if the answer needs them."""
    if not answer.supernetwork.travellers.has_spread or answer.summary.status == "not_converged":
        return None
    start = answer.residual.finer(answer.state)
    return start and _at_same_prices(start, answer.start)


def _at_same_prices(finer: Start, old: Start) -> Start:
    """A multiplier is in the time of the bin that values it least."""
    factor = old.supernetwork.toll_points.money / finer.supernetwork.toll_points.money
    return replace(finer, multipliers={name: factor * own for name, own in old.multipliers.items()})


def _ways_round(answer: Answer) -> Routes | None:
    """Goals are not unattainable just because the set lacks the routes that would meet them."""
    if not answer.adjustment.any():
        return None
    rows = answer.goals.functions.jacobian(answer.goal_flow)
    return missing_routes(answer.state, answer.goals.weight**2 * answer.adjustment @ rows)


def _agrees(answer: Answer, state: Equilibrium) -> bool:
    """Whether an evaluation has the answer's routes or, without goals to meet, nearly its flows."""
    if np.array_equal(state.supernetwork.route_keys, answer.supernetwork.route_keys):
        return True
    ours, theirs = (own[state.supernetwork.index.links] for own in (answer.flow, state.flow))
    close = abs(ours - theirs).sum() <= answer.accuracy.flow_error * ours.sum()
    return bool(close) and not len(answer.goals)
