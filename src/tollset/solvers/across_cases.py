"""Solve or evaluate a study in all its cases, and make one answer of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import tee

from tollset.errors import InputError
from tollset.network.arrays import Floats
from tollset.network.supernetwork.cases import FACTORS, Case, in_case
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.cases import Tally
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.baseline import anchored, with_baseline
from tollset.solvers.equilibrium.route_generation import missing_routes, with_routes
from tollset.solvers.outer_loop import Compiler, finer_start, first_bins
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.costs import TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.solve import Plan, Solved, evaluate, solve

# A search holds the routes of all cases at once.
MOST_SOLVED = 200


@dataclass(frozen=True)
class AcrossCases:
    """Like a `Compiler`, for a study whose own supernetwork is `base`."""

    compile_on: Callable[[Supernetwork], Problem]
    base: Supernetwork
    cases: Sequence[Case]
    earlier: Answer | None

    def _in_order(self) -> list[int]:
        """Cases that are alike follow each other, so that each starts near its equilibrium."""

        def likeness(number: int) -> tuple[float, ...]:
            case = self.cases[number]
            return not case.has_only_factors, *(getattr(case, name) for name in FACTORS)

        return sorted(range(len(self.cases)), key=likeness)

    def evaluate(self, toll: Floats, plan: Plan) -> Solved:
        """One case after the other, so that memory does not grow with their number."""
        tally, order = Tally(self.base, self.cases), self._in_order()
        supernetworks = (in_case(self.base, self.cases[number]) for number in order)
        for number, answer in zip(order, self._each(supernetworks, toll, plan), strict=True):
            tally.add(number, answer)
            plan.assigner.monitor.record("cases", gap=answer.summary.relative_gap)
        return Solved(tally.answer())

    def _each(self, cases: Iterator[Supernetwork], toll: Floats, plan: Plan) -> Iterator[Answer]:
        assigner, last = plan.assigner, self.earlier
        if (
            assigner.executor is None
            or self.base.travellers.generates_routes
            or self.base.travellers.has_spread
        ):
            for s in cases:
                with assigner.monitor.muted():
                    last = Compiler(self.compile_on, s, assigner, last).evaluate(toll, plan).answer
                yield last
            return
        sent, waiting = tee(map(self.compile_on, cases))
        tasks = ((own.flows.costs, toll, own.queues, last and last.start) for own in sent)
        for (state, anchor), problem in zip(assigner.each(_under, tasks), waiting, strict=True):
            flows = replace(problem.flows, costs=problem.flows.costs.anchored_as(state.costs))
            with assigner.monitor.muted():
                problem = with_baseline(replace(problem, flows=flows), assigner, anchor)[0]
                last = evaluate(problem, toll, plan, state.start).answer
            yield last

    def solve(self, plan: Plan) -> Solved:
        """Generated routes and the bins of a spread grow until no case needs more."""
        if len(self.cases) > MOST_SOLVED:
            raise InputError(f"a solve takes at most {MOST_SOLVED} cases; an evaluation takes more")
        base, order, earlier = self.base, self._in_order(), self.earlier
        finer: list[Supernetwork | None] = [None] * len(order)
        while True:
            problems, start = [], None
            for case, own in zip((self.cases[number] for number in order), finer, strict=True):
                problem = replace(
                    self.compile_on(
                        own or first_bins(in_case(base, case), self.compile_on, plan.assigner)
                    ),
                    probability=case.probability,
                )
                problem, near = with_baseline(
                    problem, plan.assigner, earlier.start if earlier else None
                )
                problems.append(problem)
                start = start or near
            answers = [own.answer for own in solve(problems, plan, start, earlier)]
            finished = all(own.summary.status != "not_converged" for own in answers)
            missing = [
                routes for own in answers if finished and (routes := missing_routes(own.state))
            ]
            starts = [finer_start(own) if finished else None for own in answers]
            if not missing and not any(starts):
                break
            if base.travellers.has_spread:
                finer = [
                    (new or own).supernetwork for new, own in zip(starts, answers, strict=True)
                ]
                earlier = answers[0]
            for routes in missing:
                base = with_routes(base, routes)
        tally = Tally(base, self.cases)
        for number, answer in zip(order, answers, strict=True):
            tally.add(number, answer)
        return Solved(tally.answer())


def _under(
    assigner: Assigner,
    costs: TravelCosts,
    toll: Floats,
    queues: SideConstraints,
    near: Start | None,
) -> tuple[Equilibrium, Start]:
    """The equilibrium under the tolls, and a start for that without them."""
    costs, anchor = anchored(costs, assigner)
    state = assigner.equilibrium(costs, toll, near or (anchor.start if anchor else None), queues)
    return state, (anchor or state).start
