"""Phase I and Phase II of 5.2.4, and the nearest permitted tolls where P ∩ T is empty.

Each question about such insufficient tolls has a model of its own,
stated like the toll problem's but with other rows.

Nearness is the excess cost (t + p)·f* - d·π of f*, a function of the tolls.
π_w is the cost of the pair's basic route less a saving, which each known route bounds from below.
Detours around different stretches of the basic route save together, so the saving is a sum with a
term for each stretch. A term is the best of the ways around its stretch, and many pairs share it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from scipy import sparse

from tollset.errors import ModelError, listing
from tollset.models.base import Expression, active
from tollset.models.expressions import linear_terms, magnitude, variables_in, weighted_sums
from tollset.models.objectives import BoothCount, minimise, nearest_to
from tollset.network.arrays import Floats, inner, offsets, totals
from tollset.network.paths.differences import Detours, detours, differences, distinct
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import ShortestPaths
from tollset.notes import Note, Stop, note
from tollset.solvers.backends.adapter import Outcome, Presolve
from tollset.solvers.backends.factory import Automatic, adapter
from tollset.solvers.problem.compilation import (
    Findings,
    Reference,
    Score,
    TollObjective,
    Unbounded,
    default_objective,
)
from tollset.solvers.problem.components import bounds, limits
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.policy import Policy
from tollset.solvers.problem.tolerances import SOLVER, SOLVER_NOISE
from tollset.solvers.runtime import Monitor
from tollset.solvers.tolls.cutting import (
    BoothSearch,
    CuttingPlanes,
    Snapshot,
    limit_booths,
    no_worse_than,
)
from tollset.solvers.tolls.model import (
    MultiplierDecomposition,
    StatedObjective,
    TollModel,
    state_objective,
    within_bounds,
)
from tollset.solvers.tolls.rows import Differences, Rows, Separator


@dataclass(frozen=True)
class Tolls:
    """What the second stage `found`, if it was not stopped first, and what it was asked for.

    `is_freed` if the policy admits no tolls that are tied to the goals as in the `decomposition`.
    """

    found: Snapshot | None
    findings: Findings = field(default_factory=Findings)
    policy: Policy | None = None
    objectives: Sequence[TollObjective] = ()
    decomposition: MultiplierDecomposition | None = None
    is_freed: bool = False

    def but(self, **findings: Any) -> Self:
        return replace(self, findings=replace(self.findings, **findings))


@contextmanager
def with_objective(stage: TollModel, given: TollObjective) -> Iterator[StatedObjective]:
    """Meanwhile the model has one more objective, and it is active."""
    stated = state_objective(stage, given)
    stated.activate()
    try:
        yield stated
    finally:
        stage.model.del_component(stated.block)


def phase_one(search: CuttingPlanes) -> Outcome:
    """A point of P ∩ T: the first stage's tolls if they are permitted, or else the nearest."""
    stage, solution = search.stage, search.stage.solution
    if solution.needs_cycles:
        return Outcome("infeasible")
    stage.load_reference()
    cycles = solution.supernetwork.finder.cycles(search.rows.separator.cost + solution.toll_cost)
    if solution.chargeable and not cycles and _is_feasible(stage):
        return Outcome("optimal", has_solution=True)
    with with_objective(stage, Reference.MULTIPLIERS):
        return search.optimise("phase I")


def _is_feasible(stage: TollModel) -> bool:
    """Whether the variables keep the rules as they stand. Only a solver can tell for some."""
    if stage.own_variables or stage.caps or stage.is_edited:
        return False
    if any(within_bounds(toll) != toll.value for toll in stage.toll):
        return False
    for row in active(stage.model.policy, pyo.Constraint):
        lower, body, upper = limits(row)
        value = pyo.value(body, exception=False)
        if not isinstance(value, int | float):
            return False
        if not abs(value - min(max(value, lower), upper)) <= SOLVER * magnitude(
            body, pyo.value, lambda _: 0
        ):
            return False
    return True


def phase_two(search: CuttingPlanes, priorities: list[StatedObjective]) -> Tolls:
    """From a point of P ∩ T, the best for each objective in turn, keeping the earlier ones."""
    best, stage = search.snapshot(), search.stage
    scores, notes = list[Score](), list[Note]()
    with ExitStack() as undo:
        held = stage.add("earlier_objectives", pyo.ConstraintList())
        undo.callback(stage.model.del_component, held)
        for stated in priorities:
            undo.callback(_rest, stated)
            stated.activate()
            best, score = _optimise(search, stated, best, notes)
            scores.append(score)
            best.restore()
            stated.objective.deactivate()
            if stated is not priorities[-1] and np.isfinite(score.value):
                held.add(no_worse_than(stated.objective, score.value))
    return Tolls(best).but(scores=tuple(scores), notes=tuple(notes))


def _rest(stated: StatedObjective) -> None:
    stated.objective.activate()
    stated.deactivate()
    if isinstance(stated.block, BoothCount):
        stated.block.noise.setub(1)


def _optimise(
    search: CuttingPlanes, stated: StatedObjective, known: Snapshot, notes: list[Note]
) -> tuple[Snapshot, Score]:
    """The best tolls for one objective, with its value and any bound on it."""
    stage = search.stage
    monitor = search.monitor
    block = stated.block
    sense = int(stated.objective.sense)
    stand_in = limit_booths(stage, block, known.toll) if isinstance(block, BoothCount) else None
    if stand_in:
        notes.append(note("booth_bound", bound=stand_in))
    incumbent = _value_at(search, stated, known)
    choice = stage.toll or stage.own_variables or stage.is_edited or incumbent is None
    if not choice or (stated.is_reference and incumbent == 0):
        outcome, search.bound = Outcome("optimal", has_solution=True), incumbent
    elif isinstance(block, BoothCount) and stage.toll:
        # Thousands of small linear programs are too many for a solver that starts afresh each time.
        quick = search.solver if _nonlinear_rows(stage) else Automatic()
        outcome = BoothSearch(search, CuttingPlanes(search.rows, quick, monitor), block).run()
    else:
        outcome = search.optimise("phase II", incumbent)
    if outcome.status == "unbounded":
        if stated.given is not default_objective or incumbent is None:
            raise Unbounded
        notes.append(note("revenue_unbounded"))
        return known, Score(incumbent, sense)
    value = np.nan if incumbent is None else incumbent
    if outcome.has_solution:
        # The value is that of the tolls that are returned, which are without the solver's rounding.
        stage.load_tolls(stage.tolls())
        if outcome.status == "optimal" or not sense * search.value() > sense * value:
            known, value = search.snapshot(), search.value()
    size = (
        magnitude(stated.objective.expr, lambda v: v.value or 0, lambda _: 0)
        if np.isfinite(value)
        else 0
    )
    convex = _is_convex(stage, stated.objective)
    score = Score(value, sense, search.bound if convex else None, size)
    if not convex:
        notes.append(note("tolls_not_convex"))
    elif not score.is_closed(stage.solution.accuracy):
        reasons = {"optimal": Stop.SOLVER_GAP, "stopped": monitor.stop_reason()}
        notes.append(note("not_proven", reason=reasons.get(outcome.status, Stop.LOST_ACCURACY)))
    if (
        isinstance(stated.given, Reference)
        and value > stage.solution.state.scales.zero_toll(stage.solution.accuracy).max()
    ):
        notes.append(note("reference_ruled_out", objective=stated.given.value))
    return known, replace(score, bound=None) if stand_in else score


def _value_at(search: CuttingPlanes, stated: StatedObjective, known: Snapshot) -> float | None:
    """A bound from tolls that are known to be valid (footnote 7), if they settle the objective."""
    known.restore()
    if hasattr(stated.block, "complete"):
        stated.block.complete()
    elif active(stated.block, pyo.Var) or active(stated.block, pyo.Constraint):
        return None
    return value if np.isfinite(value := search.value()) else None


def _nonlinear_rows(stage: TollModel) -> list[tuple[float, Expression, float]]:
    """The rows of T are linear, and too many to look at for nothing."""
    m = stage.model
    blocks = [
        m,
        *(b for b in m.component_data_objects(pyo.Block, active=True) if b is not m.toll_set),
    ]
    rows = (
        r
        for b in blocks
        for r in b.component_data_objects(pyo.Constraint, True, descend_into=False)
    )
    stated = m.toll_set.component_objects(pyo.Constraint, True)
    own = (r for c in stated if not stage.is_of_toll_set(c) for r in c.values() if r.active)
    return [row for row in map(limits, (*rows, *own)) if linear_terms(row[1]) is None]


def _is_convex(stage: TollModel, objective: ObjectiveData) -> bool:
    rows = _nonlinear_rows(stage)
    if linear_terms(objective.expr) is None:
        rows.append((-np.inf, int(objective.sense) * objective.expr, 0))
    if not rows:
        return True
    lower, bodies, upper = zip(*rows, strict=True)
    variables = list(
        {id(v): v for body in bodies for v in variables_in(body) if not v.fixed}.values()
    )
    column = {id(variable): j for j, variable in enumerate(variables)}
    least, most = np.array([bounds(variable) for variable in variables], float).reshape(-1, 2).T
    signs = stage.decomposition.never_negative[stage.points]
    signed = {id(toll) for toll, sign in zip(stage.toll, signs, strict=True) if sign}
    is_signed = np.array([id(v) in signed for v in variables], bool)
    box = np.asarray(np.where(is_signed, np.maximum(least, 0), least), float), most
    try:
        functions = Functions(
            (("", body) for body in bodies), len(variables), lambda v: column.get(id(v))
        )
    except ModelError:
        return False
    return not unproven(functions, np.array(lower), np.array(upper), box).any()


# A saving is bounded anew once it is missed by this many times a solver's error.
MISSED = 50
# The pull towards the first stage's tolls: per unit of cost, a share of the average pair's demand.
PULL = 1e-3
# Beyond this many tolls, optimising over the nearest ones takes minutes.
MOST_TO_CHOOSE_AMONG = 1000


@dataclass(frozen=True, eq=False)
class Saving:
    """A variable for the best of some `ways` around the arcs whose bits are set in `stretch`."""

    variable: VarData
    stretch: int
    ways: frozenset[frozenset[int]]


class ExcessRows(Rows):
    """`block.objective` is the excess by the known rows, plus any `pull`.

    `on_permitted(excess)` is called at each point of P, with its true excess.
    """

    def begin(self) -> None:
        separator, stage = self.separator, self.stage
        self.block = block = stage.add("excess", minimise(0))
        block.saving, block.undercuts = pyo.VarList(), pyo.ConstraintList()
        self._savings: list[Saving] = []
        # Savings by their detour's key, and by the two sums of which they are the better.
        self._detours: dict[int, int] = {}
        self._better: dict[frozenset[frozenset[int]], int] = {}
        # Pairs whose savings have the same terms form a group.
        self._group = np.zeros(separator.graph.pair_count, np.int64)
        self._groups: dict[frozenset[int], int] = {frozenset(): 0}
        self._most: float | None = None
        self._pull: Expression = 0
        self.on_permitted: Callable[[float], None] = lambda excess: None
        routes, on_basic = separator.routes, np.zeros(len(separator.routes))
        on_basic[separator.basic] = separator.graph.demand
        self._detoured = stage.solution.flow - routes.carrying(on_basic).loads()
        others = (routes.flow > 0) & (on_basic == 0)
        while others.any():
            one_each = np.zeros(len(routes), bool)
            first = np.unique(routes.pair[others], return_index=True)[1]
            one_each[np.flatnonzero(others)[first]] = True
            self._bound_savings(routes.select(one_each))
            others &= ~one_each
        self._restate()

    def pull(self, term: Expression) -> None:
        """Add a term to the objective, in place of any earlier one."""
        self._pull = term
        self._restate()

    def hold(self, most: float) -> None:
        """From now on, allow only tolls that leave no more than this excess."""
        self._most = most
        self._restate()

    def _restate(self) -> None:
        separator, stage = self.separator, self.stage
        terms = list(self._groups)
        entries = (
            np.fromiter((j for own in terms for j in own), int),
            offsets(list(map(len, terms))),
        )
        shape = len(terms), len(self._savings)
        self._terms = sparse.csr_array((np.ones(len(entries[0])), *entries), shape=shape)
        demand = totals(self._group, separator.graph.demand, len(terms)) @ self._terms
        weights = np.append((self._detoured @ separator.charge)[stage.points], demand)
        variables = [*stage.toll, *(saving.variable for saving in self._savings), stage.zero]
        (paid,) = weighted_sums(sparse.csr_array(np.append(weights, 1)[None]), variables)
        excess = paid + inner(self._detoured, separator.cost)
        self.block.objective.expr = excess + self._pull
        if self._most is not None:
            # Each new row is stronger than the last, which may stay.
            self.block.undercuts.add(
                (excess - self._most) / float(demand.max(initial=0) or separator.graph.demand.sum())
                <= 0
            )

    def add_route_cuts(self, toll: Floats, shortest: ShortestPaths, within_policy: bool) -> int:
        if not within_policy:
            return 0
        separator = self.separator
        self.on_permitted(self.gap * separator.total)
        values = np.array([saving.variable.value or 0 for saving in self._savings], float)
        allowed = (self._terms @ values)[self._group]
        missed = separator.saving(toll, shortest) > allowed + MISSED * separator.tolerance
        if not missed.any():
            return 0
        groups = self._group.copy()
        self._bound_savings(shortest.trace(np.flatnonzero(missed)))
        self._restate()
        return int((groups != self._group).sum())

    def _bound_savings(self, found: Routes) -> None:
        """A pair saves at least what the detours of one of these routes save together."""
        known, group = self.separator.routes, self._group[found.pair]
        basic = self.separator.basic[found.pair]
        key = found.key - known.key[basic]
        first, same = distinct(key + group.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        parts = detours(found, first, known, basic[first])
        self._add_detours(found, parts)
        found_ways: list[list[int]] = [[] for _ in first]
        for owner, detour in zip(parts.owner.tolist(), parts.key.tolist(), strict=True):
            found_ways[owner].append(self._detours[detour])
        terms = list(self._groups)
        moved = [
            self._groups.setdefault(self._joined(terms[old], new), len(self._groups))
            for old, new in zip(group[first].tolist(), found_ways, strict=True)
        ]
        self._group[found.pair] = np.array(moved)[same]

    def _joined(self, old: frozenset[int], new: list[int]) -> frozenset[int]:
        """Terms that are no less than either sum. Only those on overlapping stretches compete."""
        rivals = [(self._savings[j].stretch, {j}, set[int]()) for j in old]
        for j in new:
            stretch, before, after = self._savings[j].stretch, set[int](), {j}
            for other in [other for other in rivals if other[0] & self._savings[j].stretch]:
                rivals.remove(other)
                stretch, before, after = stretch | other[0], before | other[1], after | other[2]
            rivals.append((stretch, before, after))
        terms: set[int] = set()
        for stretch, before, after in rivals:
            if not before or not after or before == after:
                terms |= before | after
            else:
                terms.add(self._better_of(frozenset(before), frozenset(after), stretch))
        return frozenset(terms)

    def _better_of(self, old: frozenset[int], new: frozenset[int], stretch: int) -> int:
        ways = (len(old) == 1 and self._savings[min(old)].ways) or frozenset([old])
        if new in ways:
            return min(old)
        if (ways := ways | {new}) not in self._better:
            self._better[ways] = self._new_saving(stretch, ways)
            for way in old, new:
                together = sum(self._savings[j].variable for j in sorted(way))
                self.block.undercuts.add(self._savings[-1].variable >= together)
        return self._better[ways]

    def _add_detours(self, found: Routes, parts: Detours) -> None:
        separator, stage = self.separator, self.stage
        new = [i for i in distinct(parts.key)[0] if int(parts.key[i]) not in self._detours]
        rows = differences(found, separator.routes, parts.spans[new])
        tolls = weighted_sums((rows @ separator.charge)[:, stage.points], stage.toll)
        for i, toll, cost in zip(new, tolls, (rows @ separator.cost).tolist(), strict=True):
            # The ways to travel instead of staying at home all exclude each other.
            bypassed = separator.routes.arcs[slice(*parts.spans[i, 2:])].tolist()
            stretch = sum(1 << arc for arc in bypassed) or -1
            self._detours[int(parts.key[i])] = self._new_saving(stretch, frozenset())
            self.block.undercuts.add(self._savings[-1].variable + toll >= -cost)

    def _new_saving(self, stretch: int, ways: frozenset[frozenset[int]]) -> int:
        (variable := self.block.saving.add()).setlb(0)
        self._savings.append(Saving(variable, stretch, ways))
        return len(self._savings) - 1


@dataclass(frozen=True)
class Diagnosis:
    separator: Separator
    policy: Policy
    decomposition: MultiplierDecomposition
    solver: Any
    monitor: Monitor

    def search(
        self,
        kind: type[Rows],
        policy: Policy,
        decomposition: MultiplierDecomposition,
        elastic: bool = False,
    ) -> CuttingPlanes:
        stage = TollModel(self.separator.solution, policy, decomposition, elastic)
        presolve = Presolve()
        presolve.absorb(active(stage.model, pyo.Constraint))
        presolve.settle()
        return CuttingPlanes(kind(stage, self.separator), adapter(self.solver), self.monitor)

    def nearest_permitted(self, priorities: list[TollObjective]) -> Tolls:
        """The tolls in P that leave f* the least excess cost, and of those the best."""
        policy = self.policy
        decomposition = self.decomposition
        freed = self.decomposition.freed(self.policy.choosable)
        if not self._permits(policy, decomposition):
            if not self._permits(policy, freed):
                # Such rules may well hold at the flows that other tolls bring about.
                policy = policy.on_tolls_alone()
                if not self._permits(policy, freed):
                    raise ModelError(self._conflict(policy))
            if policy is self.policy or not self._permits(policy, decomposition):
                decomposition = freed
        found = self._least_excess(self.search(ExcessRows, policy, decomposition), priorities)
        notes = [note("tolls_freed")] * (decomposition is freed) + list(found.findings.notes)
        found = found.but(exhausted=True, notes=tuple(notes))
        return replace(found, is_freed=decomposition is freed)

    def _permits(self, policy: Policy, decomposition: MultiplierDecomposition) -> bool:
        """Whether P is not shown to be empty."""
        search = self.search(Rows, policy, decomposition)
        with with_objective(search.stage, lambda _: minimise(0)):
            outcome = search.optimise()
        return outcome.has_solution or outcome.stopped

    def _conflict(self, policy: Policy) -> str:
        """Names a smallest set of rules that cannot hold together."""
        conflict = policy.families
        freed = self.decomposition.freed(self.policy.choosable)
        for family in policy.families:
            rest = [name for name in conflict if name != family]
            if not self._permits(policy.only(rest), freed):
                conflict = rest
        return (
            f"the policy permits no tolls at all: {listing(conflict)} cannot hold"
            f"{' together' if len(conflict) > 1 else ''}. (Subsidies need a lower bound on tolls "
            "that allows them, and may not pay for driving in circles.)"
        )

    def _least_excess(self, search: CuttingPlanes, priorities: list[TollObjective]) -> Tolls:
        rows, stage, monitor = search.rows, search.stage, self.monitor
        assert isinstance(rows, ExcessRows)
        seen: list[tuple[float, Snapshot]] = []

        def keep_nearest(excess: float) -> None:
            if not seen or excess < seen[0][0]:
                seen[:] = [(excess, search.snapshot())]

        rows.on_permitted = keep_nearest
        if (shortfall := _minimise_excess(search, rows)) is None:
            if not seen:
                return Tolls(None)
            notes = (note("nearer_may_exist", reason=monitor.stop_reason()),)
            return Tolls(seen[0][1]).but(shortfall=seen[0][0], notes=notes)
        if len(stage.toll) > MOST_TO_CHOOSE_AMONG:
            return Tolls(search.snapshot()).but(
                shortfall=shortfall, notes=(note("nearest_not_chosen"),)
            )
        # Many tolls come equally near, and the objectives choose among them.
        reached = max(shortfall, seen[0][0]) if seen else shortfall
        rows.hold(reached * (1 + SOLVER) + SOLVER_NOISE * stage.solution.state.scales.total.min())
        rows.block.objective.deactivate()
        stated = [state_objective(stage, given) for given in priorities]
        return phase_two(search, stated).but(shortfall=shortfall)

    def blame(self) -> tuple[dict[str, float], list[Note]]:
        """The least easing of rules that lets tolls achieve f*: amounts to add to their limits."""
        if (solution := self.separator.solution).needs_cycles:
            return {}, []
        search = self.search(Differences, self.policy, self.decomposition, elastic=True)
        slacks = search.stage.elastic_slacks
        easing = minimise(pyo.quicksum(slack for _, slack, _ in slacks))
        # Phase II's level step keeps the many tolls that no rule binds from wandering.
        with with_objective(search.stage, lambda _: easing), self.monitor.muted():
            outcome = search.optimise("phase II")
        if not outcome.has_solution:
            return {}, [note("only_cycles")] * bool(not outcome.stopped and solution.chargeable)
        noise = 10 * SOLVER * search.stage.unit.min()
        eased = {str(rule): size * s.value for rule, s, size in slacks if (s.value or 0) > noise}
        return eased, [_easing(self.policy, eased)] if eased else []


def _easing(policy: Policy, eased: Mapping[str, float]) -> Note:
    """Family by family. The largest easing of each would do for all its rules."""
    families, ceilings = dict[str, dict[str, float]](), []
    for rule in (rule for rule in policy.rules if str(rule.owner) in eased):
        family, name = rule.owner.parent_component().name, str(rule.owner)
        families.setdefault(family, {})[name] = eased[name]
        single = policy.on_one_toll(rule) if eased[name] > 0 else None
        ceilings.append(single[2] if single and single[1] < single[2] == rule.upper else 0.0)
    for name in eased.keys() - {name for own in families.values() for name in own}:
        families.setdefault(name.partition("[")[0], {})[name] = eased[name]
    if len(families) == 1 and len(set(ceilings)) == 1 and ceilings[0] > 0:
        needed = _rounded_up(ceilings[0] + max(eased.values()))
        return note(
            "ceiling_too_low", ceiling=ceilings[0], rule=next(iter(families)), needed=needed
        )
    said = []
    for family, own in sorted(families.items()):
        most = f"{_rounded_up(max(map(abs, own.values()))):,.12g}"
        several = f"{len(own):,} rules of {family} by up to {most}"
        said.append(f"{next(iter(own))} by {most}" if len(own) == 1 else several)
    return note("blame", rules=said)


def _rounded_up(amount: float) -> float:
    """To two digits, so that it is still enough."""
    step = 10 ** (math.floor(math.log10(amount)) - 1)
    return float(f"{math.ceil(amount / step - SOLVER) * step:.2g}")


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
    pulled, excess = search.snapshot(), search.value()
    if search.relax().status == "optimal" and search.value() >= excess * (1 - 100 * SOLVER):
        pulled.restore()
    elif search.optimise("phase I").status != "optimal":
        return None
    return max(search.value(), 0)
