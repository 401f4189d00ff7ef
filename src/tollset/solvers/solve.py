"""The path of one solve.

compile     the model, once, into a problem; and find the base, under today's tolls
stage one   the side-constrained equilibrium f*, with the least adjustment if it is needed
stage two   the best tolls in P ∩ T
search      if there are none, or the objective is a leader's: descend on real equilibria
real flows  the likeliest under those tolls, with a margin where a goal hangs on a tie
certify     any candidate in the same way, given tolls included

With several cases, each has its first stage. The second is that of the case that needs the highest
tolls, and all others are judged at their real flows under those.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.base import active, is_within
from tollset.models.declarations import WithCeiling, declared
from tollset.models.objectives import max_revenue
from tollset.network.arrays import Floats, Ints, inner
from tollset.notes import Note, note
from tollset.solvers import real_flows
from tollset.solvers.backends.factory import adapter
from tollset.solvers.bilevel import beyond_goal_flow
from tollset.solvers.bilevel.beyond_goal_flow import Stage
from tollset.solvers.bilevel.leader import lead
from tollset.solvers.bilevel.problem import LeaderProblem
from tollset.solvers.bilevel.response import JointResponse, Response
from tollset.solvers.bilevel.search import Found
from tollset.solvers.certify.answer import Answer
from tollset.solvers.certify.certificate import Candidate, certify
from tollset.solvers.entropy.split import free_loads, likeliest, revenue_may_tie
from tollset.solvers.equilibrium.assignment import Assigner, with_base
from tollset.solvers.equilibrium.side_constrained import solve_equilibrium
from tollset.solvers.equilibrium.spread import PROMISED, Residual
from tollset.solvers.problem.compilation import Findings, Problem
from tollset.solvers.problem.policy import Policy, fixed_tolls, is_given
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start
from tollset.solvers.runtime import OutOfTime
from tollset.solvers.settings import Settings
from tollset.solvers.tolls.model import value_at
from tollset.solvers.tolls.phases import Diagnosis, Tolls
from tollset.solvers.tolls.problem import best_tolls
from tollset.solvers.tolls.rows import Separator

# An invented ceiling starts at this multiple of any toll that is known to be needed or allowed.
HEADROOM = 2
# Where it may have mattered, the solve is repeated with this multiple of it.
RAISED = 1000


class Posed(NamedTuple):
    """One case's problem, where to start it, and the `error` of the bins that it had before."""

    problem: Problem
    start: Start | None = None
    error: Residual | None = None


def solve(
    settings: Settings,
    cases: Sequence[Posed],
    assigner: Assigner,
    earlier: Answer | None,
    onward: bool,
) -> list[Answer]:
    """The best tolls for a problem in each of its cases. Each is calibrated.

    A leader also tries `earlier` tolls, and no others if it only goes `onward` from those.
    """
    problems = [case.problem for case in cases]
    if problems[0].leader:
        led = partial(_lead, cases, assigner, earlier, 0 if onward else settings.starts)
        return _beneath_ceilings(led, problems[0].policy, 0.0, assigner)
    # A faulty choice should fail before the long first stage, not after it.
    adapter(settings.second_solver)
    return second_stage(problems, first_stages(cases, assigner), assigner, settings)


def _first_stage(
    assigner: Assigner, flows: FlowProblem, start: Start | None
) -> SideConstrainedEquilibrium:
    return real_flows.with_likeliest_goal_flow(solve_equilibrium(flows, assigner, start), assigner)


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
) -> list[Answer]:
    order = _by_need(solutions)
    stages, is_ready = [(cases[k], solutions[k]) for k in order], False
    # Without the base that the caps count from, the result is unfinished and has no tolls.
    with suppress(OutOfTime):
        stages = [(with_caps(*stage, assigner), stage[1]) for stage in stages]
        is_ready = all(own.converged for own in solutions)
    problem, solution = stages[0]
    if len(cases) > 1:
        solution = replace(solution, expected=_expected_flow(solution, cases, solutions))

    def answered() -> list[Answer]:
        tolls = Tolls(None)
        if is_ready:
            means = settings.second_solver, assigner.monitor
            options = settings.free_tolls, settings.aggregate_cuts
            tolls = best_tolls(solution, problem.policy, problem.objectives, *means, *options)
        return conclude([(problem, solution), *stages[1:]], tolls, assigner, settings)

    answers = _beneath_ceilings(answered, problem.policy, abs(solution.state.toll).max(), assigner)
    return [answers[k] for k in np.argsort(order)]


def _beneath_ceilings(
    answered: Callable[[], list[Answer]], policy: Policy, multiplier: float, assigner: Assigner
) -> list[Answer]:
    """Ceilings that tollset invented start above the policy's own bounds and the `multiplier`.

    Lower ones make better relaxations. So they are raised further only if they may have mattered.
    """
    blocks = declared(policy.variables.model.policy, WithCeiling)
    if not (blocks := [block for block in blocks if block.most.value == block.invented]):
        return answered()
    bounds = abs(np.array(policy.toll_limits()))
    known = max(multiplier, bounds[np.isfinite(bounds)].max(initial=0))
    ceiling = max(HEADROOM * known, *(block.invented for block in blocks))

    def beneath(ceiling: float) -> tuple[tuple[bool, bool], list[Answer]]:
        for block in blocks:
            block.most = ceiling
        answers = answered()
        is_missed = any(own.summary.status not in ("solved", "goals_adjusted") for own in answers)
        return (is_missed, bool(np.isclose(abs(answers[0].toll).max(), ceiling))), answers

    try:
        faults, answers = beneath(ceiling)
        if (
            any(faults)
            and assigner.monitor.remaining
            and np.isinf(bounds[1][policy.choosable]).any()
        ):
            return min((faults, answers), beneath(RAISED * ceiling), key=itemgetter(0))[1]
        return answers
    finally:
        for block in blocks:
            block.most = block.invented


def with_caps(
    problem: Problem, solution: SideConstrainedEquilibrium, assigner: Assigner
) -> Problem:
    """With its base, if it has caps on costs."""
    return with_base(problem, assigner, solution.state.start) if problem.policy.caps else problem


def _by_need(solutions: Sequence[SideConstrainedEquilibrium]) -> Ints:
    """The cases, from an unfinished one or else from that whose plain tolls are highest."""
    payers = np.mean([own.supernetwork.toll_points.payers @ own.flow for own in solutions], axis=0)
    need = np.array([inner(abs(own.state.toll), payers) for own in solutions])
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


def evaluate(problem: Problem, toll: Floats, assigner: Assigner, start: Start | None) -> Answer:
    """The equilibrium under given tolls, with each goal shown as met or missed."""
    candidate = real_flows.of_given_tolls(problem, toll, assigner, start)
    if candidate.state.supernetwork.travellers.has_spread:
        candidate = replace(candidate, accuracy=replace(candidate.accuracy, violation=PROMISED))
    findings = Findings("given", exhausted=True, notes=_unheeded(problem, toll))
    return _certified(candidate, findings, problem, assigner)


def conclude(
    stages: Sequence[Stage],
    tolls: Tolls | None,
    assigner: Assigner,
    settings: Settings,
    as_they_stand: bool = False,
) -> list[Answer]:
    """The answers under the second stage's `tolls` for the first case, or else the first stage's.

    Unless they are to be taken `as_they_stand`, they may get a margin, or give way to a search.
    """
    problem, solution = stages[0]
    assigner = replace(assigner, accuracy=solution.accuracy)
    first, findings = _offered(problem, solution, tolls, assigner, settings.price_schedule)
    candidates = [first, *_in_other_cases(first, stages[1:], assigner)]
    free = settings.free_tolls or bool(tolls and tolls.is_freed)
    if not as_they_stand and all(own.meets_goals or own.reproduces for own in candidates):
        stated = partial(beyond_goal_flow.search_problem, stages, first.state.toll, free)
        candidates, findings = _holding_goals(candidates, findings, stated, assigner)
    if tolls is not None and tolls.found is not None:
        findings = _at_real_flows(findings, tolls, stages, candidates)
        if settings.search and _calls_for_search(candidates, findings, tolls):
            candidates, findings = _searched_on(
                stages, tolls, candidates, findings, assigner, settings
            )
        findings = _blaming(findings, tolls, candidates, assigner, settings)
        findings = findings.noting(*_without_goals(problem))
    # The other cases were never meant to be at their goal flows.
    of_others = findings
    if not findings.searched:
        of_others = replace(findings, searched=True, exhausted=True, shortfall=0.0)
    return [
        _certified(candidate, of_others if k else findings, stages[k][0], assigner)
        for k, candidate in enumerate(candidates)
    ]


def _offered(
    problem: Problem,
    solution: SideConstrainedEquilibrium,
    tolls: Tolls | None,
    assigner: Assigner,
    schedule: float,
) -> tuple[Candidate, Findings]:
    candidate = Candidate(solution.state, solution.problem.goals, solution.accuracy)
    candidate = replace(
        candidate, solution=solution, offered=solution.multipliers, schedule=schedule
    )
    findings = Findings()
    if tolls is None:
        if problem.policy.stated or problem.policy.caps:
            findings = findings.noting(note("policy_not_applied"))
    elif (found := tolls.found) is None:
        stop = solution.state.stop or assigner.monitor.stop_reason()
        candidate = replace(candidate, state=replace(solution.state, stop=stop))
        if solution.converged:
            findings = findings.noting(note("no_tolls", reason=stop))
    else:
        candidate = replace(
            candidate,
            state=solution.state.under(found.toll),
            policy=tolls.policy,
            variables=found.auxiliary,
            offered=found.multipliers,
        )
        # Other shares of the classes in the same link flows would have another toll set.
        is_open = solution.local or solution.supernetwork.index.classes
        impossible = tolls.findings.exhausted and _fixes_all_flows(solution) and not is_open
        findings = replace(tolls.findings, impossible=impossible)
    return real_flows.of_offered_tolls(candidate, assigner), findings


def _in_other_cases(
    first: Candidate, others: Sequence[Stage], assigner: Assigner
) -> list[Candidate]:
    tasks = ((case.flows.costs, first.state.toll, own.start) for case, own in others)
    with assigner.monitor.overtime():
        states = list(assigner.each(Assigner.equilibrium, assigner.monitor.in_time(tasks)))
    found = []
    for state, (case, own) in zip(states, others, strict=True):
        state = replace(state, stop=state.stop or first.state.stop)
        policy = first.policy and case.policy
        given = Candidate(state, own.problem.goals, first.accuracy, policy, first.variables, own)
        found.append(real_flows.settled(given.at_flows(state), assigner))
    return found


def _holding_goals(
    candidates: list[Candidate],
    findings: Findings,
    stated: Callable[[], LeaderProblem],
    assigner: Assigner,
) -> tuple[list[Candidate], Findings]:
    """With a margin if a goal hangs on a tie, or else with a word on why it is missed."""
    if any(own.state.stop or not own.is_equilibrium for own in candidates):
        return candidates, findings
    before = candidates[0].state.toll
    if (step := np.sum([real_flows.wanted_margin(own, assigner) for own in candidates], 0)).any():
        candidates = real_flows.with_margin(candidates, step, stated(), assigner)
    if margin := float(abs(candidates[0].state.toll - before).max()):
        return candidates, findings.noting(note("margin", margin=margin))
    missed = [name for own in candidates for name in own.missed_names]
    if missed and not findings.searched:
        findings = replace(findings, exhausted=True).noting(note("only_permitted", goals=missed))
    return candidates, findings


def _at_real_flows(
    findings: Findings, tolls: Tolls, stages: Sequence[Stage], candidates: list[Candidate]
) -> Findings:
    """With the objectives' real values. A bound stays only with the value that it was found for."""
    assert tolls.found is not None and tolls.policy is not None
    first, scores = candidates[0], []
    is_as_found = first.is_at_goal_flow and np.array_equal(first.state.toll, tolls.found.toll)
    if (is_as_found and len(stages) == 1) or not findings.scores:
        return findings
    for score, given in zip(findings.scores, tolls.objectives, strict=True):
        value = sum(
            case.probability * value_at(given, solution, own.policy, own.state, own.variables)
            for (case, solution), own in zip(stages, candidates, strict=True)
        )
        is_same = abs(value - score.value) <= first.accuracy.violation * score.size
        scores.append(replace(score, value=value, bound=score.bound if is_same else None))
    is_dropped = scores[0].bound is None and findings.scores[0].bound is not None
    if is_dropped and first.reproduces and not findings.searched:
        findings = findings.noting(note("bound_dropped"))
    return replace(findings, scores=tuple(scores))


def _searched_on(
    stages: Sequence[Stage],
    tolls: Tolls,
    candidates: list[Candidate],
    before: Findings,
    assigner: Assigner,
    settings: Settings,
) -> tuple[list[Candidate], Findings]:
    states, free = [own.state for own in candidates], settings.free_tolls or tolls.is_freed
    found = beyond_goal_flow.search_on(stages, tolls, states, assigner, free, settings.starts)
    cause = note("searched_on" if before.shortfall is None else "searched")
    tied = [own for own in before.notes if own.code == "only_permitted"]
    findings = replace(
        found.findings,
        shortfall=before.shortfall,
        exhausted=before.exhausted or found.findings.exhausted,
        notes=(cause, *tied, *found.findings.notes),
    )
    candidates, findings = _of_search(found._replace(findings=findings), stages, assigner)
    return candidates, _at_real_flows(findings, tolls, stages, candidates)


def _blaming(
    findings: Findings,
    tolls: Tolls,
    candidates: list[Candidate],
    assigner: Assigner,
    settings: Settings,
) -> Findings:
    """With the rules that keep tolls from reproducing f*, if no others have met the goals."""
    is_judged = all(own.is_equilibrium and not own.state.stop for own in candidates)
    if not (tolls.findings.exhausted and is_judged) or all(own.is_solved for own in candidates):
        return findings
    solution = candidates[0].solution
    assert solution and tolls.policy and tolls.decomposition
    asked = tolls.policy, tolls.decomposition, settings.second_solver, assigner.monitor
    blame, notes = Diagnosis(Separator(solution), *asked).blame()
    return replace(findings, blame=blame).noting(*notes)


def _certified(
    candidate: Candidate, findings: Findings, problem: Problem, assigner: Assigner
) -> Answer:
    if problem.has_gains:
        with suppress(OutOfTime):
            problem = with_base(problem, assigner, candidate.state.start)
            if problem.base.toll.any() and revenue_may_tie(problem.base.supernetwork):
                base = likeliest(problem.base, assigner, free_loads(problem.base))
                problem = replace(problem, policy=replace(problem.policy, base=base))
    return certify(candidate, findings, problem, assigner.monitor)


def _fixes_all_flows(solution: SideConstrainedEquilibrium) -> bool:
    """Whether f* is the only flow that meets the goals, so that T holds all tolls that do."""
    s, goals = solution.supernetwork, solution.goals
    rows = goals.functions.jacobian(None)
    fixed = s.index.vector(s.index.links[solution.problem.pinned], 1)
    fixed += (goals.targets & (np.diff(rows.indptr) == 1)) @ rows
    return bool(fixed[s.index.links].all())


def _calls_for_search(candidates: list[Candidate], findings: Findings, tolls: Tolls) -> bool:
    first, *others = candidates
    assert first.solution is not None
    if any(not own.is_permitted or own.state.negative_cycle() for own in candidates):
        return True
    # The toll stage may have counted on payers who do not come.
    for real, stated in zip(findings.scores[:1], tolls.findings.scores, strict=False):
        if real.sense < 0 and stated.value - real.value > first.accuracy.flow_error * real.size:
            return not _fixes_all_flows(first.solution)
    is_nearest = findings.shortfall is not None and not first.reproduces
    if is_nearest or not first.meets_goals:
        return not _fixes_all_flows(first.solution)
    return not all(own.meets_goals for own in others)


def _lead(
    cases: Sequence[Posed], assigner: Assigner, earlier: Answer | None, starts: int
) -> list[Answer]:
    problems, monitor = [case.problem for case in cases], assigner.monitor
    known = (earlier.summary.variables, earlier.toll) if earlier else None
    try:
        problems = [
            with_base(case.problem, assigner, case.start) for case in monitor.in_time(cases)
        ]
        found = lead(problems, assigner, known, starts)
        candidates, findings = _of_search(found, [(case, None) for case in problems], assigner)
        (score,), (objective,), stated = findings.scores, found.best.objectives, found.best.problem
        decision = stated.decision(candidates[0].variables, candidates[0].state.toll)
        best = JointResponse.of(stated, [objective], decision, [own.state for own in candidates])
        findings = replace(findings, scores=(replace(score, value=objective.value(best) + 0.0),))
    except OutOfTime:
        today, stop = problems[0].supernetwork.today, monitor.stop_reason()
        given = (
            real_flows.of_given_tolls(case.problem, today, assigner, case.start)
            for case in monitor.in_time(cases)
        )
        candidates = [replace(own, state=replace(own.state, stop=stop)) for own in given]
        findings = Findings("leader", searched=True)
    return [
        _certified(own, findings, case, assigner)
        for own, case in zip(candidates, problems, strict=True)
    ]


def _of_search(
    found: Found,
    cases: Sequence[tuple[Problem, SideConstrainedEquilibrium | None]],
    assigner: Assigner,
) -> tuple[list[Candidate], Findings]:
    responses = zip(found.best.cases, cases, strict=True)
    candidates = [_searched(best, case, assigner, solution) for best, (case, solution) in responses]
    if not found.best.is_permitted or not found.best.problem.holds_goals:
        return candidates, found.findings
    return _holding_goals(candidates, found.findings, lambda: found.best.problem, assigner)


def _searched(
    best: Response,
    problem: Problem,
    assigner: Assigner,
    solution: SideConstrainedEquilibrium | None,
) -> Candidate:
    """The search's best, with the goals at the values that it gave their variables."""
    goals = replace(problem.decisions.goals.at(best.state.costs.actions), variables=None)
    candidate = Candidate(
        best.state, goals, assigner.accuracy, problem.policy, best.variables, solution
    )
    candidate = replace(candidate, queues=problem.queues)
    if best.problem.ties.any():
        candidate = real_flows.under(candidate, best.state.toll, assigner, afresh=True)
    else:
        candidate = real_flows.settled(candidate, assigner)
    if candidate.broken and assigner.monitor.remaining:
        names = listing(dict.fromkeys(rule.parent_component().name for rule in candidate.broken))
        raise ModelError(
            f"found no tolls or actions that the policy permits: {names} could not be met at the "
            "flows that they produce"
        )
    if candidate.broken:
        return replace(
            candidate, state=replace(candidate.state, stop=assigner.monitor.stop_reason())
        )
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
    owners = (rule.owner for rule in problem.policy.rules if not is_given(rule))
    rules = [owner for owner in owners if is_within(owner, problem.model.policy)]
    names = [rule.parent_component() for rule in rules] + problem.policy.caps
    return (*notes, *[note("rules_not_held", rules=names)] * bool(toll.any() and names))
