"""The path of one solve.

compile     the model, once, into a problem; and find the base, under today's tolls
stage one   the side-constrained equilibrium f*, with the least adjustment if it is needed
stage two   the best tolls in P ∩ T
search      if there are none, or the objective is a leader's: descend on real equilibria
certify     any candidate in the same way, given tolls included

With several cases, each has its first stage. The second is that of the case that needs the highest
tolls, and all others are judged at their real flows under those.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.base import active, is_within
from tollset.models.objectives import max_revenue
from tollset.network.arrays import Floats, Ints, inner
from tollset.notes import Note, note
from tollset.solvers.backends.factory import adapter
from tollset.solvers.bilevel.beyond_goal_flow import search_on
from tollset.solvers.bilevel.leader import lead
from tollset.solvers.bilevel.response import Response
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.candidate import Candidate
from tollset.solvers.certify.certificate import (
    certify,
    of_first_stage,
    of_given_tolls,
    of_second_stage,
)
from tollset.solvers.entropy.split import with_likeliest_goal_flow
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.side_constrained import solve_equilibrium
from tollset.solvers.equilibrium.spread import PROMISED, Residual
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.objectives import Findings
from tollset.solvers.problem.policy import fixed_tolls, is_given
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.runtime import OutOfTime
from tollset.solvers.settings import Settings
from tollset.solvers.tolls.phases import Tolls
from tollset.solvers.tolls.problem import best_tolls


class Posed(NamedTuple):
    """One case's problem, where to start it, and the `error` of the bins that it had before."""

    problem: Problem
    start: Start | None = None
    error: Residual | None = None


class Solved(NamedTuple):
    """`solution` is the first stage, if there was one."""

    answer: Answer
    solution: SideConstrainedEquilibrium | None = None


def solve(
    settings: Settings,
    cases: Sequence[Posed],
    assigner: Assigner,
    earlier: Answer | None,
    onward: bool,
) -> list[Solved]:
    """The best tolls for a problem in each of its cases. Each has its baseline.

    A leader also tries `earlier` tolls, and no others if it only goes `onward` from those.
    """
    problems = [case.problem for case in cases]
    if problems[0].leader:
        return list(map(Solved, _lead(cases, assigner, earlier, 0 if onward else settings.starts)))
    # A faulty choice should fail before the long first stage, not after it.
    adapter(settings.second_solver)
    return second_stage(problems, first_stages(cases, assigner), assigner, settings)


def _first_stage(
    assigner: Assigner, flows: FlowProblem, start: Start | None
) -> SideConstrainedEquilibrium:
    return with_likeliest_goal_flow(solve_equilibrium(flows, assigner, start), assigner)


def first_stages(cases: Sequence[Posed], assigner: Assigner) -> list[SideConstrainedEquilibrium]:
    found = list[SideConstrainedEquilibrium]()
    tasks = (
        (case.problem.flows, case.start or (found[-1].start if found else None))
        for case in assigner.monitor.in_time(cases)
    )
    for solution in assigner.each(_first_stage, tasks):
        found.append(solution)
    return found


def second_stage(
    cases: Sequence[Problem],
    solutions: Sequence[SideConstrainedEquilibrium],
    assigner: Assigner,
    settings: Settings,
) -> list[Solved]:
    order = _by_need(solutions)
    (problem, solution), *others = [(cases[k], solutions[k]) for k in order]
    if others:
        solution = replace(solution, expected=_expected_flow(solution, cases, solutions))
    tolls, assigner = Tolls(None), replace(assigner, accuracy=solution.accuracy)
    if all(own.converged for own in solutions):
        options = (
            settings.second_solver,
            assigner.monitor,
            settings.free_tolls,
            settings.aggregate_cuts,
        )
        tolls = best_tolls(solution, problem.policy, problem.objectives, *options)
    first, findings = _offered(solution, tolls, assigner)
    candidates = [first, *_in_other_cases(first, others, assigner)]
    stages = [(problem, solution), *others]
    # The others were never meant to be at their goal flows.
    said = [findings] + [replace(findings, searched=True, exhausted=True, shortfall=0.0)] * len(
        others
    )
    if settings.search and tolls.found and _calls_for_search(candidates):
        states = [candidate.state for candidate in candidates]
        found = search_on(stages, tolls, states, assigner, settings.free_tolls, settings.starts)
        responses = zip(found.best.cases, stages, strict=True)
        candidates = [_searched(best, case, assigner, own) for best, (case, own) in responses]
        said = [found.findings] * len(stages)
    solved = [
        Solved(
            certify(
                candidate,
                own.noting(*_without_goals(case)),
                case,
                assigner,
                settings.price_schedule,
            ),
            f,
        )
        for candidate, own, (case, f) in zip(candidates, said, stages, strict=True)
    ]
    return [solved[k] for k in np.argsort(order)]


def _by_need(solutions: Sequence[SideConstrainedEquilibrium]) -> Ints:
    """The cases, from an unfinished one or else from that whose plain tolls are highest."""
    payers = np.mean([own.supernetwork.toll_points.payers @ own.flow for own in solutions], axis=0)
    need = np.array([inner(abs(own.toll), payers) for own in solutions])
    return np.lexsort((-need, np.array([own.converged for own in solutions])))


def _expected_flow(
    first: SideConstrainedEquilibrium,
    cases: Sequence[Problem],
    solutions: Sequence[SideConstrainedEquilibrium],
) -> Floats:
    """On the loads that tolls are charged on. The others may differ in number."""
    index, found = first.supernetwork.index, np.zeros(len(first.flow))
    for case, own in zip(cases, solutions, strict=True):
        theirs = own.supernetwork.index
        for loads, same in (index.totals, theirs.totals), (index.routes, theirs.routes):
            found[loads] += case.probability * own.flow[same]
        for name, layers in theirs.names.items():
            flow = own.flow[theirs.by_layer[layers]].sum(axis=0)
            found[index.by_layer[index.names[name][0]]] += case.probability * flow
    return found


def _in_other_cases(
    first: Candidate,
    others: Sequence[tuple[Problem, SideConstrainedEquilibrium]],
    assigner: Assigner,
) -> list[Candidate]:
    tasks = ((case.flows.costs, first.state.toll, own.start) for case, own in others)
    with assigner.monitor.overtime():
        states = list(assigner.each(Assigner.equilibrium, assigner.monitor.in_time(tasks)))
    found = []
    for state, (case, own) in zip(states, others, strict=True):
        state = replace(state, stop=state.stop or first.state.stop)
        policy = first.policy and case.policy
        given = Candidate(state, own.problem.goals, first.accuracy, policy, first.variables, own)
        found.append(given.at_flows(state))
    return found


def evaluate(problem: Problem, toll: Floats, assigner: Assigner, start: Start | None) -> Solved:
    """The equilibrium under given tolls, with each goal shown as met or missed."""
    candidate = of_given_tolls(problem, toll, assigner, start)
    if candidate.state.supernetwork.travellers.has_spread:
        candidate = replace(candidate, accuracy=replace(candidate.accuracy, violation=PROMISED))
    findings = Findings(
        exhausted=True, figures={"given_tolls": True}, notes=_unheeded(problem, toll)
    )
    return Solved(certify(candidate, findings, problem, assigner))


def conclude(
    problem: Problem,
    solution: SideConstrainedEquilibrium,
    tolls: Tolls | None,
    assigner: Assigner,
    settings: Settings,
) -> Solved:
    """The answer of one stage alone: the second's `tolls`, or else the first's own."""
    if tolls is None:
        unbound = [note("policy_not_applied")] * bool(problem.policy.stated or problem.policy.caps)
        candidate, findings = of_first_stage(solution), Findings(notes=tuple(unbound))
    else:
        candidate, findings = _offered(solution, tolls, assigner)
    return Solved(
        certify(candidate, findings, problem, assigner, settings.price_schedule), solution
    )


def _offered(
    solution: SideConstrainedEquilibrium, tolls: Tolls, assigner: Assigner
) -> tuple[Candidate, Findings]:
    if tolls.found is not None:
        # Other shares of the classes in the same link flows would have another toll set.
        only = (
            _fixes_all_flows(solution)
            and not solution.local
            and not solution.supernetwork.index.classes
        )
        impossible = only and tolls.findings.exhausted
        candidate, scores = of_second_stage(solution, tolls, assigner), tolls.findings.scores
        if tolls.values_at and not np.array_equal(candidate.state.toll, tolls.found.toll):
            values = tolls.values_at(candidate.state.toll)
            scores = tuple(replace(s, value=v) for s, v in zip(scores, values, strict=True))
        return candidate, replace(tolls.findings, scores=scores, impossible=impossible)
    candidate, stop = of_first_stage(solution), solution.stop or assigner.monitor.stop_reason()
    notes = [note("no_tolls", reason=stop)] * solution.converged
    return replace(candidate, state=replace(candidate.state, stop=stop)), Findings(
        notes=tuple(notes)
    )


def _fixes_all_flows(solution: SideConstrainedEquilibrium) -> bool:
    """Whether f* is the only flow that meets the goals, so that T holds all tolls that do."""
    s, goals = solution.supernetwork, solution.goals
    rows = goals.functions.jacobian(None)
    fixed = s.index.vector(s.index.links[solution.problem.pinned], 1)
    fixed += (goals.targets & (np.diff(rows.indptr) == 1)) @ rows
    return bool(fixed[s.index.links].all())


def _calls_for_search(candidates: list[Candidate]) -> bool:
    first, *others = candidates
    assert first.solution is not None
    if any(not own.is_permitted or own.state.negative_cycle() for own in candidates):
        return True
    if not (first.reproduces and first.meets_goals):
        return not _fixes_all_flows(first.solution)
    return not all(own.meets_goals for own in others)


def _lead(
    cases: Sequence[Posed], assigner: Assigner, earlier: Answer | None, starts: int
) -> list[Answer]:
    problems, monitor = [case.problem for case in cases], assigner.monitor
    known = (earlier.summary.variables, earlier.toll) if earlier else None
    try:
        best, findings, _ = lead(problems, assigner, known, starts)
        responses = zip(best.cases, problems, strict=True)
        candidates = [_searched(own, case, assigner, None) for own, case in responses]
    except OutOfTime:
        today, stop = problems[0].supernetwork.today, monitor.stop_reason()
        given = (
            of_given_tolls(c.problem, today, assigner, c.start) for c in monitor.in_time(cases)
        )
        candidates = [replace(own, state=replace(own.state, stop=stop)) for own in given]
        findings = Findings(searched=True)
    return [
        certify(own, findings, case, assigner)
        for own, case in zip(candidates, problems, strict=True)
    ]


def _searched(
    best: Response,
    problem: Problem,
    assigner: Assigner,
    solution: SideConstrainedEquilibrium | None,
) -> Candidate:
    """The search's best, with the goals at the values that it gave their variables."""
    goals = replace(problem.decisions().goals.at(best.state.costs.actions), variables=None)
    candidate = Candidate(
        best.state, goals, assigner.accuracy, problem.policy, best.variables, solution
    )
    if candidate.broken and assigner.monitor.remaining:
        names = listing(dict.fromkeys(rule.parent_component().name for rule in candidate.broken))
        raise ModelError(
            f"found no tolls or actions that the policy permits: {names} could not be met at the "
            "flows that they produce"
        )
    if candidate.broken:
        return replace(candidate, state=replace(best.state, stop=assigner.monitor.stop_reason()))
    return candidate


def _without_goals(problem: Problem) -> list[Note]:
    """What a modeller who states no goals may have meant otherwise."""
    if len(problem.flows.goals) or problem.flows.optimum:
        return []
    fixed, standing = fixed_tolls(problem.policy), problem.flows.standing
    unfelt = (fixed != problem.supernetwork.today) & (
        fixed != (0 if standing is None else standing)
    )
    notes = [note("fixed_tolls_without_goals")] * bool(unfelt.any())
    return notes + [note("revenue_without_goals")] * any(
        one is max_revenue for one in problem.objectives
    )


def _unheeded(problem: Problem, toll: Floats) -> tuple[Note, ...]:
    """What the model states but an evaluation has no use for."""
    optima = active(problem.model.goals, pyo.Objective)
    notes = [note("optimum_not_judged", block=goal.parent_block()) for goal in optima]
    rules = [
        r.owner
        for r in problem.policy.rules
        if not is_given(r) and is_within(r.owner, problem.model.policy)
    ]
    names = [rule.parent_component() for rule in rules] + problem.policy.caps
    return (*notes, *[note("rules_not_held", rules=names)] * bool(toll.any() and names))
