"""The one loop around every solve: repeat a step in all cases until routes and bins suffice.

A generated set of logit routes is shared by all cases. Under given tolls it is extended until no
missing route matters, so it depends on the tolls alone. A solve is repeated on the set of its own
tolls, so that an evaluation of those agrees. The bins of a spread are each case's own, and only
ever grow finer. No study has both.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import count, islice, tee
from typing import NamedTuple, TypeVar

import numpy as np

from tollset.errors import InputError
from tollset.network.arrays import Floats
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.bins import first_bins
from tollset.network.supernetwork.cases import FACTORS, Case, in_case, on_supply
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import note
from tollset.solvers.cases import Tally
from tollset.solvers.certify.answer import Answer
from tollset.solvers.equilibrium.adjustment import Outcome
from tollset.solvers.equilibrium.assignment import (
    JUST_INSIDE,
    Assigner,
    anchored,
    calibrated,
    with_base,
)
from tollset.solvers.equilibrium.multipliers import Ending
from tollset.solvers.equilibrium.route_generation import (
    carried_over,
    missing_routes,
    moved_tolls,
    with_routes,
)
from tollset.solvers.equilibrium.side_constrained import FirstStage
from tollset.solvers.equilibrium.spread import AIMED, PROMISED, Residual, residual
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.costs import Anchor, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.runtime import Monitor, OutOfTime
from tollset.solvers.solve import Posed, evaluate

# A search holds the routes of all cases at once.
MOST_SOLVED = 200
# If the set of routes still changes after so many solves, it only grows from then on.
MOST_REPEATS = 4
# Equilibria that only show which routes are missing, or which bins to divide first, have this gap.
ROUGH_GAP = 1e-6
# Traffic may respond little to a toll, so goals are met to this share of the bins' own error.
VIOLATION_SHARE = 0.01
# Whoever splits a class into a few parts expects errors of up to this share.
COARSE = 0.02

Found = TypeVar("Found")
# It takes the cases, the means, an earlier answer, and whether only to go onward from that.
Solve = Callable[[list[Posed], Assigner, Answer | None, bool], list[Answer]]


class Reached(NamedTuple):
    """Where a step ended: a finished `state` if there is one, whose tolls meet any `goals`."""

    start: Start | None
    state: Equilibrium | None = None
    goals: SideConstraints | None = None

    @classmethod
    def at(cls, state: Equilibrium) -> "Reached":
        return cls(state.start, None if state.stop else state)


def repeat(
    step: Callable[[list[Posed], int], Found],
    refinement: Callable[[list[Posed], Found, int], list[Posed] | None],
    cases: list[Posed],
) -> tuple[list[Posed], Found]:
    """Both are also told how many steps went before."""
    for repeats in count():
        found = step(cases, repeats)
        if (finer := refinement(cases, found, repeats)) is None:
            break
        cases = finer
    return cases, found


class OuterLoop:
    """For one call on a study whose own supernetwork is `base`. Without `cases` it has one."""

    def __init__(
        self,
        compile_on: Callable[[Supernetwork], Problem],
        base: Supernetwork,
        cases: Sequence[Case],
        assigner: Assigner,
        earlier: Answer | None,
    ) -> None:
        self._compile, self._base, self._earlier = compile_on, base, earlier
        self._has_named_cases, self._cases = bool(cases), cases or [Case("the study", 1.0)]
        self._has_several = len(self._cases) > 1
        self._assigner = assigner if self._has_several else replace(assigner, executor=None)
        self._monitor = assigner.monitor
        self._has_routes = base.travellers.generates_routes
        self._has_bins = base.travellers.has_spread
        # The last solve whose routes sufficed, to fall back on when a later one is cut short.
        self._complete: list[Answer] | None = None

        def likeness(number: int) -> tuple[float, ...]:
            case = self._cases[number]
            return not case.has_only_factors, *(getattr(case, name) for name in FACTORS)

        # Cases that are alike follow each other, so that each starts near its equilibrium.
        self._order = sorted(range(len(self._cases)), key=likeness)
        self._first = self._compiled(self._order[0])

    @cached_property
    def posed(self) -> list[Posed]:
        """All cases, each with its base. Any but the first starts from the one before it."""
        first, *others = self._with_bases(list(self._problems()))
        return [first, *(case._replace(start=None) for case in others)]

    def evaluate(self, toll_of: Callable[[Problem], Floats]) -> Answer:
        toll = toll_of(self._first)
        return self._joined(partial(self._evaluated, toll), toll)

    def solve(self, solve: Solve) -> Answer:
        if len(self._cases) > MOST_SOLVED:
            raise InputError(f"a solve takes at most {MOST_SOLVED} cases; an evaluation takes more")
        return self._joined(partial(self._solved, solve), self._first.supernetwork.today)

    def _joined(self, answers: Callable[[], Iterator[Answer]], toll: Floats) -> Answer:
        """An expectation needs all cases. If time runs out first, one stands alone and says so."""
        if not self._has_named_cases:
            return next(answers())
        tally, last = Tally(self._base, self._cases), None
        try:
            for number, answer in zip(self._order, answers(), strict=True):
                last = number, answer
                if self._has_several and not answer.is_finished and not self._monitor.remaining:
                    raise OutOfTime
                tally.add(number, answer)
                self._monitor.record("cases", gap=answer.summary.relative_gap)
        except OutOfTime:
            if not self._has_several:
                raise
            if last is None:
                first, start = calibrated(self._first, self._assigner, None)
                last = self._order[0], evaluate(first, toll, self._assigner, start)
            number, answer = last
            alone = note("cases_unfinished", count=len(self._cases), case=self._cases[number].name)
            summary = answer.summary.cut_short(self._monitor.stop_reason()).noting(alone)
            return replace(answer, summary=summary)
        return tally.answer()

    def _compiled(self, number: int) -> Problem:
        case = self._cases[number]
        problem = self._compile(first_bins(in_case(self._base, case)))
        return replace(problem, probability=case.probability)

    def _problems(self) -> Iterator[Problem]:
        yield self._first
        yield from map(self._compiled, islice(self._monitor.in_time(self._order), 1, None))

    def _with_bases(self, problems: list[Problem]) -> list[Posed]:
        """A base is never solved again, so the routes and bins that it needs come first."""
        cases = [Posed(problem) for problem in problems]
        costs = problems[0].flows.costs
        is_tolled = costs.base.supernetwork.today.any()
        if is_tolled or (self._has_routes and not costs.is_anchored):
            cases = self._refined(self._as_given, cases)[0]
        start = self._earlier.start if self._earlier else None
        cases = [
            Posed(*calibrated(case.problem, self._assigner, start))
            for case in self._monitor.in_time(cases)
        ]
        if is_tolled and self._has_bins and any(p.flows.costs.anchor.usual for p in problems):
            return self._refined(self._in_base, cases)[0]
        return cases

    def _evaluated(self, toll: Floats) -> Iterator[Answer]:
        """One case after the other, so that memory stays flat, unless they share their routes."""
        source = self._first.supernetwork
        for batch in self._batches(toll):
            with self._monitor.muted() if self._has_several else nullcontext():
                batch = self._refined(partial(self._under, toll, source), batch)[0]
                found = [
                    evaluate(problem, self._moved(toll, source, problem), self._assigner, start)
                    for problem, start, _ in self._monitor.in_time(batch)
                ]
            self._earlier = found[-1]
            yield from (with_what_is_left(answer, self._monitor) for answer in found)

    def _batches(self, toll: Floats) -> Iterator[list[Posed]]:
        if self._has_routes or not self._has_several:
            yield self.posed
        elif self._has_bins or self._assigner.executor is None:
            for problem in self._problems():
                with self._monitor.muted():
                    batch = self._with_bases([problem])
                yield batch
        else:
            sent, waiting = tee(self._problems())
            tasks = (
                (p.flows.costs, toll, p.queues, self._earlier and self._earlier.start) for p in sent
            )
            found = self._assigner.each(_anchored_under, tasks)
            for (state, today), problem in zip(found, waiting, strict=True):
                yield [Posed(problem.calibrated(state.costs.anchor, today), state.start)]

    def _solved(self, solve: Solve) -> Iterator[Answer]:
        cases, flows, is_leader = self.posed, self._first.flows, bool(self._first.leader)
        if self._has_bins and len(flows.goals) and not flows.optimum and not is_leader:
            # Rough first stages show most of the bins that the tolls will need.
            cases = self._refined(self._rough_first_stage, cases)[0]

        def step(cases: list[Posed], repeats: int) -> list[Answer]:
            if self._has_routes and self._monitor.remaining < np.inf:
                self._monitor.reserved = self._monitor.remaining / 2
            # Once a search has seen nearly these routes or bins, a descent from its end is enough.
            is_onward = is_leader and repeats > (1 if self._has_routes else MOST_REPEATS)
            return solve(cases, self._assigner, self._earlier, is_onward)

        try:
            found = repeat(step, self._for_own_tolls, cases)[1]
        except OutOfTime:
            if self._complete is None:
                raise
            found = self._complete
        if not all(answer.is_finished and not answer.missing_routes for answer in found):
            found = self._complete or found
        return (with_what_is_left(answer, self._monitor) for answer in found)

    def _for_own_tolls(
        self, cases: list[Posed], answers: list[Answer], repeats: int
    ) -> list[Posed] | None:
        if not all(answer.is_finished for answer in answers):
            return None
        self._earlier = answers[0]
        if not self._has_routes:
            return self._finer(cases, [Reached(a.start, a.state, a.tolled_goals) for a in answers])
        if ways_round := list(filter(None, map(_ways_round, answers))):
            return self._extended(cases, [answer.state for answer in answers], ways_round)
        is_complete = not any(answer.missing_routes for answer in answers)
        if is_complete:
            self._complete = answers
        if not self._monitor.remaining:
            return None
        near = [
            Posed(case.problem, carried_over(answer.state, case.problem.supernetwork))
            for case, answer in zip(
                self.posed if repeats < MOST_REPEATS else cases, answers, strict=True
            )
        ]
        toll, source = answers[0].toll, answers[0].supernetwork
        cases, reached = self._refined(partial(self._under, toll, source), near)
        if is_complete and all(map(_agrees, answers, (end.state for end in reached))):
            return None
        moved = answers[0].state.under(self._moved(toll, source, cases[0].problem))
        self._earlier = replace(answers[0], state=moved)
        return [
            Posed(problem, start and replace(start, multipliers=answer.start.multipliers))
            for (problem, start, _), answer in zip(cases, answers, strict=True)
        ]

    def _refined(
        self, step: Callable[[Posed], Reached], cases: list[Posed]
    ) -> tuple[list[Posed], list[Reached]]:
        """The cases with the routes or bins that this step needs, to start where it ended."""
        if not (self._has_routes or self._has_bins):
            return cases, []
        cases, reached = repeat(
            lambda cases, _: list(map(step, self._monitor.in_time(cases))),
            lambda cases, reached, _: self._finer(cases, reached),
            cases,
        )
        return [Posed(c.problem, end.start) for c, end in zip(cases, reached, strict=True)], reached

    def _finer(self, cases: list[Posed], reached: list[Reached]) -> list[Posed] | None:
        if len(states := [end.state for end in reached if end.state]) < len(cases):
            return None
        if self._has_routes:
            missing = list(filter(None, map(missing_routes, states)))
            return self._extended(cases, states, missing) if missing else None
        errors = [residual(state, end.goals) for state, end in zip(states, reached, strict=True)]
        if not any(starts := list(map(Residual.finer, errors, states))):
            return None
        return [
            self._on(case.problem, _at_same_prices(start, end.start), error)
            if start
            else Posed(case.problem, end.start, error)
            for case, end, start, error in zip(cases, reached, starts, errors, strict=True)
        ]

    def _extended(
        self, cases: list[Posed], states: list[Equilibrium], missing: list[Routes]
    ) -> list[Posed]:
        return [
            self._on(case.problem, carried_over(state, with_routes(state.supernetwork, missing)))
            for case, state in zip(cases, states, strict=True)
        ]

    def _on(self, old: Problem, start: Start, error: Residual | None = None) -> Posed:
        """The same case on the start's routes or bins. With more routes, the calibration stays."""
        s, anchor = start.supernetwork, old.flows.costs.anchor
        if anchor.base or anchor.usual:
            # The start may be the base's.
            s = on_supply(s, old.supernetwork.supply)
        problem = replace(self._compile(s), probability=old.probability)
        problem = problem.anchored_as(anchor if self._has_routes else Anchor(anchor.mark))
        if old.flows.costs.is_anchored:
            problem = calibrated(problem, self._assigner, start)[0]
        return Posed(problem, start, error)

    def _moved(self, toll: Floats, source: Supernetwork, problem: Problem) -> Floats:
        return moved_tolls(toll, source, problem.supernetwork) if self._has_routes else toll

    def _as_given(self, case: Posed) -> Reached:
        costs, assigner = case.problem.flows.costs, self._assigner
        return Reached.at(anchored(costs, assigner)[1] or assigner.as_given(costs.base, "base"))

    def _in_base(self, case: Posed) -> Reached:
        return Reached.at(with_base(case.problem, self._assigner, case.start).base)

    def _under(self, toll: Floats, source: Supernetwork, case: Posed) -> Reached:
        """The equilibrium under tolls of the `source`, as closely as routes or bins need it."""
        (problem, start, error), gap = case, self._assigner.accuracy.gap
        assigner = self._assigner.within(ROUGH_GAP) if self._has_routes else self._assigner
        state = assigner.equilibrium(
            problem.flows.costs,
            self._moved(toll, source, problem),
            start,
            problem.queues,
            closer=max(gap / error.gap, JUST_INSIDE) if error else JUST_INSIDE,
            stage="routes" if self._has_routes else "spread",
        )
        return Reached.at(state)

    def _rough_first_stage(self, case: Posed) -> Reached:
        (problem, start, error), exact = case, self._assigner.accuracy
        violation = max(
            min(AIMED, VIOLATION_SHARE * (error.error if error else 1)), exact.violation
        )
        gap = min(ROUGH_GAP, error.gap) if error else ROUGH_GAP
        accuracy = replace(exact, gap=gap, violation=violation)
        stage = FirstStage(problem.flows, replace(self._assigner, accuracy=accuracy), start)
        method = replace(stage.method, accuracy=accuracy, for_tolls=False)
        if (ending := method.run()) is not Ending.CONVERGED:
            return Reached(start)
        found = stage.solution(Outcome.of(method, ending))
        return Reached(found.start, found.state, found.goals)


def with_what_is_left(answer: Answer, clock: Monitor) -> Answer:
    """With a word on any routes that are missing, and on bins or parts that are too coarse."""
    summary = answer.summary
    if not answer.is_finished:
        return answer
    if missing := answer.missing_routes:
        summary = summary if clock.remaining else summary.cut_short(clock.stop_reason())
        summary = summary.noting(note("routes_missing", count=len(missing)))
    if (bins := residual(answer.state, goals := answer.tolled_goals)).error > PROMISED:
        what = "tolls" if bins.of_tolls > bins.of_flows else "flows"
        summary = summary.noting(note("bins_too_coarse", what=what, error=bins.error))
    if not bins.is_exact:
        summary = summary.noting(note("bins_unmeasured"))
    if residual(answer.state, goals, of_bins=False).error > COARSE:
        summary = summary.noting(
            note("parts_too_coarse", what="flows" if goals is None else "tolls")
        )
    return replace(answer, summary=replace(summary, solve_seconds=clock.seconds))


def _anchored_under(
    assigner: Assigner,
    costs: TravelCosts,
    toll: Floats,
    queues: SideConstraints,
    near: Start | None,
) -> tuple[Equilibrium, Equilibrium | None]:
    """For an executor: the equilibrium under the tolls, and any that calibrated the choices."""
    costs, today = anchored(costs, assigner)
    state = assigner.equilibrium(costs, toll, near or (today.start if today else None), queues)
    return state, today


def _at_same_prices(finer: Start, old: Start | None) -> Start:
    """A multiplier is in the time of the bin that values it least."""
    assert old is not None
    factor = old.supernetwork.toll_points.money / finer.supernetwork.toll_points.money
    return replace(finer, multipliers={name: factor * own for name, own in old.multipliers.items()})


def _ways_round(answer: Answer) -> Routes | None:
    """Goals are not unattainable just because the set lacks the routes that would meet them."""
    if not answer.adjustment.any():
        return None
    rows = answer.goals.functions.jacobian(answer.goal_flow)
    return missing_routes(answer.state, answer.goals.weight**2 * answer.adjustment @ rows)


def _agrees(answer: Answer, state: Equilibrium | None) -> bool:
    """Whether an evaluation has the answer's routes or, without goals to meet, nearly its flows.

    One that was cut short has no `state`, and shows nothing against the answer.
    """
    if not state or np.array_equal(state.supernetwork.route_keys, answer.supernetwork.route_keys):
        return True
    ours, theirs = (own[state.supernetwork.index.links] for own in (answer.flow, state.flow))
    close = abs(ours - theirs).sum() <= answer.accuracy.flow_error * ours.sum()
    return bool(close) and not len(answer.goals)
