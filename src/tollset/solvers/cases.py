"""From the answers of a study's cases to one answer, and back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from tollset.network.arrays import Floats, inner
from tollset.network.sums import Sums
from tollset.network.supernetwork.cases import Case, in_case, on_supply
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Note, note
from tollset.solvers.certify.answer import Answer, Cases, Summary
from tollset.solvers.entropy.split import free_loads, likeliest
from tollset.solvers.equilibrium.assignment import Assigner, anchored, base_equilibrium
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.problem.costs import Anchor
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.runtime import to_the_end

# The routes of up to so many cases are all kept.
MOST_KEPT = 10
STATUSES = "solved", "goals_adjusted", "tolls_insufficient", "not_converged"
PERCENTILES = 10, 50, 90
EXPECTED = "total_cost", "revenue", "trips"
LARGEST = (
    "conservation",
    "max_violation",
    "complementarity",
    "adjustment_norm",
    "adjustment_lower_bound",
)
# Whose notes are named, at most.
MOST_NAMED = 3


class Tally:
    """Takes the answers of the cases in any order, all under the same tolls."""

    def __init__(self, base: Supernetwork, cases: Sequence[Case]) -> None:
        self._base, self._cases = base, list(cases)
        self._summaries: dict[int, Summary] = {}
        self._totals: dict[int, list[dict[str, float]]] = {}
        self._kept: dict[int, Answer] = {}
        self._sites, self._traffic = Sums(), Sums()
        self._by_goal: dict[str, Any] = {}
        self._lead: tuple[Any, Answer] | None = None
        self._violation = 0.0

    def add(self, number: int, answer: Answer) -> None:
        case, periods = self._cases[number], range(len(self._base.parts))
        answer = replace(answer, first_stage=None)
        self._violation = max(self._violation, answer.accuracy.violation)
        self._summaries[number] = answer.summary
        self._totals[number] = [answer.totals, *(answer.in_period(p).totals for p in periods)]
        few = len(self._cases) <= MOST_KEPT
        travellers = self._base.travellers
        if few or not case.has_only_factors or travellers.generates_routes or travellers.has_spread:
            self._kept[number] = answer
        # A site's expected cost weighs the cases by their chance alone. Its traffic adds up.
        sites = answer.sites
        by_chance = replace(sites, weights=dict.fromkeys(sites.weights, np.ones(len(sites))))
        self._sites = self._sites.plus(by_chance.times(case.probability))
        self._traffic = self._traffic.plus(
            Sums(sites.labels, sites.weights).times(case.probability)
        )
        goals, values = answer.goals, answer.goal_values
        room = np.minimum(goals.upper - values, values - goals.lower)
        found = {"room": room, "values": values, "binding": np.full(len(goals), number)}
        found |= {name: getattr(answer, name) for name in ("multipliers", "adjustment")}
        tighter = room < self._by_goal.get("room", np.inf)
        self._by_goal = {k: np.where(tighter, v, self._by_goal.get(k, v)) for k, v in found.items()}
        # The others are solved again from the case that stands for all, so it must be as plain.
        rank = not (few or case.has_only_factors), (room / goals.scale).min(initial=np.inf), number
        if self._lead is None or rank < self._lead[0]:
            self._lead = rank, answer

    def answer(self) -> Answer:
        assert self._lead is not None
        lead, by_goal, order = self._lead[1], self._by_goal, range(len(self._cases))
        cases = Cases(
            self._base,
            self._cases,
            [self._summaries[k] for k in order],
            [self._totals[k] for k in order],
            replace(self._sites, weights=self._traffic.figures),
            by_goal["binding"],
            by_goal["values"],
            self._kept,
        )
        own = {name: by_goal[name] for name in ("multipliers", "adjustment")}
        own["accuracy"] = replace(lead.accuracy, violation=self._violation)
        return replace(lead, cases=cases, summary=_summary(lead.summary, cases), **own)


def _summary(lead: Summary, cases: Cases) -> Summary:
    """Figures are expectations, and checks those of the worst case."""
    own, probability = cases.summaries, cases.probability

    def mean(values: list[Any]) -> Any:
        if any(value is None for value in values):
            return None
        if isinstance(values[0], bool):
            return any(values)
        return values[0] + inner(probability, np.array(values) - values[0])

    status = max((summary.status for summary in own), key=STATUSES.index)
    worst = next(summary for summary in own if summary.status == status)
    further = {k: mean([s.further.get(k, v) for s in own]) for k, v in worst.further.items()}
    revenue = np.array([summary.revenue for summary in own])
    further |= {f"revenue_p{q}": percentile(revenue, probability, q) for q in PERCENTILES}
    return replace(
        worst,
        **{name: mean([getattr(s, name) for s in own]) for name in ("beckmann", *EXPECTED)},
        **{name: max(getattr(s, name) for s in own) for name in LARGEST},
        relative_gap=max((summary.relative_gap for summary in own), key=abs),
        booths=lead.booths,
        proven_optimal=all(summary.proven_optimal for summary in own),
        local=any(summary.local for summary in own),
        solve_seconds=max(summary.solve_seconds for summary in own),
        notes=_notes(cases),
        further=further,
    )


def percentile(values: Floats, probability: Floats, percent: float) -> float:
    """The least value that is not exceeded with this probability."""
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(probability[order]) >= percent / 100 - 1e-9
    return float(values[order][reached.argmax()])


def _notes(cases: Cases) -> list[Note]:
    """A note that not all cases share names those that have it."""
    seen: dict[str, tuple[Note, list[str]]] = {}
    for name, summary in zip(cases.names, cases.summaries, strict=True):
        for own in summary.notes:
            seen.setdefault(str(own), (own, []))[1].append(name)
    found, count = [], dict[str, int]()
    for own, names in seen.values():
        if len(names) == len(cases.cases):
            found.append(own)
            continue
        count[own.code] = count.get(own.code, 0) + 1
        if count[own.code] <= MOST_NAMED:
            found.append(own.concerning(names))
    return found + [note("notes_by_case")] * (max(count.values(), default=0) > MOST_NAMED)


def case_of(answer: Answer, number: int, near: Start | None = None) -> Answer:
    """The answer of one case, or of the same period in it."""
    cases = answer.cases
    assert cases is not None
    if (found := cases.kept.get(number)) is None:
        with to_the_end() as monitor:
            assigner = Assigner(NativeMaster, answer.accuracy, monitor)
            s = in_case(cases.base, cases.cases[number])
            fresh, anchor = answer.costs.as_given(s), answer.costs.anchor
            if base := anchor.base:
                base = base.as_given(on_supply(s, base.supernetwork.supply))
            fresh = replace(fresh, anchor=Anchor((base or fresh).mark, base, anchor.queues))
            if answer.queues is not None:
                fresh = replace(fresh, queueing=0.0)
            costs = anchored(fresh, assigner)[0]
            start, stage = near or answer.start, f"case {number + 1:,} of {len(cases.cases):,}"
            state = assigner.equilibrium(costs, answer.toll, start, answer.queues, stage=stage)
            state = likeliest(state, assigner, free_loads(state, answer.goals.counted))
        at_state = _at(answer, state.finished(f"case {cases.cases[number].name}"))
        found = replace(at_state, summary=cases.summaries[number], period=None, cases=None)
    return found if answer.period is None else found.in_period(answer.period)


def each_case(answer: Answer) -> Iterator[tuple[float, Answer]]:
    """With its probability. An answer without cases is its own."""
    if answer.cases is None:
        yield 1.0, answer
        return
    near = None
    for number, case in enumerate(answer.cases.cases):
        yield case.probability, (own := case_of(answer, number, near))
        near = own.start


def base_of(answer: Answer) -> Answer:
    """The equilibrium that an answer's gains count from. It keeps that answer's summary."""
    if answer.cases is None:
        with to_the_end() as monitor:
            assigner = Assigner(NativeMaster, answer.accuracy, monitor)
            state = base_equilibrium(answer.costs, assigner, answer.start, answer.queues)
            state = likeliest(state, assigner, free_loads(state)).finished("the base")
        if state.supernetwork is not answer.supernetwork:
            # A variant's goals are stated on its own roads.
            answer = replace(answer, goals=SideConstraints.none(len(state.flow)))
        return _at(answer, state)
    s, base = answer.cases.base, answer.costs.anchor.base
    tally = Tally(on_supply(s, base.supernetwork.supply) if base else s, answer.cases.cases)
    for number, (_, own) in enumerate(each_case(replace(answer, period=None))):
        tally.add(number, base_of(own))
    return replace(tally.answer(), summary=answer.summary, period=answer.period)


def _at(answer: Answer, state: Equilibrium) -> Answer:
    """At other flows, which no first stage has led to."""
    none = np.zeros(len(answer.goals))
    answer = replace(answer, multipliers=none, queue_multipliers=none, adjustment=none)
    return replace(answer, state=state, goal_flow=state.flow, first_stage=None)


def expected(answer: Answer, table_of: Callable[[Answer], Sums]) -> Sums:
    """A table's expectation over the cases, which are summed as they come."""
    return reduce(Sums.plus, (table_of(own).times(p) for p, own in each_case(answer)))
