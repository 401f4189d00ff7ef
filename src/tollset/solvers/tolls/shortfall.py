"""Insufficient tolls (5.2.4): the permitted tolls nearest to T, and the rules in their way.

Each question has a model of its own, stated like the toll problem's but with other rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pyomo.core as pyo

from tollset.errors import ModelError, listing
from tollset.models.base import active
from tollset.models.objectives import minimise, nearest_to
from tollset.notes import Note, note
from tollset.solvers.backends.adapter import Adapter
from tollset.solvers.backends.presolve import Presolve
from tollset.solvers.problem.objectives import TollObjective
from tollset.solvers.problem.policy import Policy
from tollset.solvers.problem.tolerances import SOLVER, SOLVER_NOISE
from tollset.solvers.runtime.monitor import Monitor
from tollset.solvers.tolls.cutting import CuttingPlanes, Snapshot
from tollset.solvers.tolls.excess import ExcessRows
from tollset.solvers.tolls.model import MultiplierDecomposition, TollModel
from tollset.solvers.tolls.objectives import state_objective
from tollset.solvers.tolls.phases import Tolls, phase_two, with_objective
from tollset.solvers.tolls.rows import Differences, Rows
from tollset.solvers.tolls.separation import Separator

# The pull towards the first stage's tolls: per unit of cost, a share of the average pair's demand.
PULL = 1e-3
# Beyond this many tolls, optimising over the nearest ones takes minutes.
MOST_TO_CHOOSE_AMONG = 1000


@dataclass(frozen=True)
class Diagnosis:
    separator: Separator
    policy: Policy
    decomposition: MultiplierDecomposition
    solver: Callable[[], Adapter]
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
        return CuttingPlanes(kind(stage, self.separator), self.solver(), self.monitor)

    def nearest_permitted(self, priorities: list[TollObjective]) -> Tolls:
        """The tolls in P that leave f* the least excess cost, and of those the best."""
        policy = self.policy
        decomposition = self.decomposition
        freed = self.decomposition.freed(self.separator.solution, self.policy)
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
        return found.but(blame=self.blame, exhausted=True, notes=tuple(notes))

    def _permits(self, policy: Policy, decomposition: MultiplierDecomposition) -> bool:
        """Whether P is not shown to be empty."""
        search = self.search(Rows, policy, decomposition)
        with with_objective(search.stage, lambda _: minimise(0)):
            outcome = search.optimise()
        return outcome.has_solution or outcome.stopped

    def _conflict(self, policy: Policy) -> str:
        """Names a smallest set of rules that cannot hold together."""
        conflict = policy.families
        freed = self.decomposition.freed(self.separator.solution, self.policy)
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
        rows.hold(reached * (1 + SOLVER) + SOLVER_NOISE * stage.solution.scales.total.min())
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
        said.append(
            f"{next(iter(own))} by {most}"
            if len(own) == 1
            else f"{len(own):,} rules of {family} by up to {most}"
        )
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
