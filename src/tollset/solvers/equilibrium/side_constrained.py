"""The first stage: from costs and goals to the side-constrained equilibrium f*."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from tollset.errors import listing
from tollset.network.arrays import Floats
from tollset.solvers.equilibrium.adjustment import Adjustment, least_adjustment
from tollset.solvers.equilibrium.assignment import Assigner
from tollset.solvers.equilibrium.auxiliary import AuxiliaryLoads
from tollset.solvers.equilibrium.iterate import Subproblem
from tollset.solvers.equilibrium.multipliers import MultiplierMethod, WholeMaster
from tollset.solvers.equilibrium.negative_cycles import NegativeCycles
from tollset.solvers.equilibrium.sorting import Sorting
from tollset.solvers.equilibrium.stopping import Ending
from tollset.solvers.equilibrium.unbalanced import Unbalanced
from tollset.solvers.problem.convexity import unproven
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.solution import SideConstrainedEquilibrium, Start, target_scales

# Tolls are far more sensitive than flows, so the first stage aims this many times below the gap:
# with no tolls to find, with goals, and with an optimum, whose tolls rest on every route in use.
CLOSER_PLAIN, CLOSER_GOALS, CLOSER_OPTIMUM = 1.05, 10, 100
# The boxes that stand in for bounds on the goals' variables, as multiples of the first.
REACHES = 1.0, 1e2, 1e4
# Rounds in a row with flow on cycles, after which classes are no longer sorted over an optimum.
CIRCLING_ROUNDS = 3

MasterFor = Callable[[AuxiliaryLoads], WholeMaster]


def solve_equilibrium(
    problem: FlowProblem,
    assigner: Assigner,
    start: Start | None,
    master: MasterFor | None = None,
    pin: bool = True,
) -> SideConstrainedEquilibrium:
    """`problem` has its demand curves, if demand is elastic.

    Without `pin`, an optimum's flows are returned even if no tolls can charge their marginal costs.
    """
    for reach in REACHES:
        stage = FirstStage(problem, assigner, start, reach)
        stage.method.whole_master = master and master(stage.auxiliary)
        stage.pins = pin
        found = stage.solve()
        if not stage.auxiliary.leans_on_box(stage.dsd.flow) or not assigner.monitor.remaining:
            return found
        problem, start = found.problem, Start(found.supernetwork, found.routes)
    assigner.monitor.note("A variable of the goals grows without end. Give it bounds.")
    return replace(found, converged=False, notes=tuple(assigner.monitor.notes))


class FirstStage:
    """The method of multipliers, and what follows it: an adjustment, or an optimum's targets."""

    def __init__(
        self, problem: FlowProblem, assigner: Assigner, start: Start | None, reach: float = 1.0
    ) -> None:
        self.assigner, self.monitor, self.pins = assigner, assigner.monitor, True
        self.dsd = assigner.decomposition(problem.costs.supernetwork, problem.cost_operator, start)
        values = problem.goals.best_values(self.dsd.flow)
        self.auxiliary = AuxiliaryLoads.of(replace(problem, goals=problem.goals.at(values)), reach)
        self.problem = problem = self.auxiliary.extended
        supernetwork, goals = problem.costs.supernetwork, problem.goals
        if len(values):
            start_here = Start(supernetwork, self.auxiliary.joined(self.dsd.routes, values))
            self.dsd = assigner.decomposition(supernetwork, problem.cost_operator, start_here)
        self.pricing = supernetwork.toll_points.pricing if len(goals) or problem.optimum else None
        if self.pricing is not None and len(values):
            self.pricing = sparse.block_diag([self.pricing, sparse.eye_array(len(values))], "csr")
        self.adjustment = Adjustment(np.zeros(len(goals)), 0, least=True)

        closer = CLOSER_GOALS if len(goals) else CLOSER_OPTIMUM if problem.optimum else CLOSER_PLAIN
        known = np.array([start.multipliers.get(n, 0) if start else 0 for n in goals.names], float)
        self.method = MultiplierMethod(
            self.dsd,
            Subproblem(
                problem.cost_operator,
                problem.costs,
                goals,
                None if problem.optimum else self.pricing,
            ),
            goals.signed(known),
            assigner.accuracy.tightened(closer),
            assigner.accuracy,
            self.monitor,
            for_tolls=len(goals) > 0 or problem.optimum is not None,
        )

    def solve(self) -> SideConstrainedEquilibrium:
        goals, dsd = self.problem.goals, self.dsd
        if not self.problem.costs.supernetwork.pairs.loads.any():
            missed = goals.excess(goals.functions.values(dsd.flow))
            self.adjustment = Adjustment(missed, np.inf, least=True)
            return self.equilibrium(Ending.CONVERGED)
        problem = self.method.problem
        sorting = Sorting.of(self.problem.costs) if self.auxiliary.stated is self.problem else None
        alike = replace(problem, costs=sorting, pricing=None) if sorting else problem
        unbalanced = Unbalanced.of(alike, dsd.flow, self.method.accuracy.violation)
        if unbalanced and self.problem.optimum is None and not dsd.finder.can_list_routes:
            return self.equilibrium(self._approach(unbalanced, sorting))
        ending = self.method.run()
        return self.finish(self._adjust() if ending is Ending.GOALS_IN_DOUBT else ending)

    def finish(self, ending: Ending) -> SideConstrainedEquilibrium:
        """What is left to do once the method has ended."""
        if ending is Ending.CONVERGED and self.problem.optimum is not None and self.pins:
            ending = self._pin()
        if ending is Ending.BEYOND_TOLLS:
            self.monitor.note(
                "No tolls were found that meet the goals for classes that all pay alike."
                if self.method.problem.exempt is None
                else "The goals need exempt traffic to change, which tolls cannot do."
            )
            ending = self._restart(replace(self.method.problem, pricing=None))
        if ending is Ending.STALLED and self.dsd.cycles.needed and self.monitor.remaining:
            # The best flow on simple routes is NP-hard to find, and no permitted toll supports it.
            ending = Ending.NEEDS_CIRCLING
            self.assigner.note_circling(self.dsd, self.problem.costs.supernetwork)
        elif ending is not Ending.CONVERGED:
            self.assigner.give_up(self.dsd, self.problem.costs.supernetwork)
        return self.equilibrium(ending)

    def equilibrium(self, ending: Ending) -> SideConstrainedEquilibrium:
        stated, dsd, convex = self.auxiliary.stated, self.dsd, self._is_convex()
        supernetwork = stated.costs.supernetwork
        return SideConstrainedEquilibrium(
            problem=replace(stated, goals=stated.goals.at(self.auxiliary.values(dsd.flow))),
            accuracy=self.assigner.accuracy,
            finder=dsd.finder if stated is self.problem else supernetwork.finder,
            routes=self.auxiliary.parted(dsd.routes),
            flow=dsd.flow[supernetwork.index.traffic],
            multipliers=self.method.multipliers[: len(stated.goals)],
            toll_cost=self._toll_cost()[supernetwork.index.traffic],
            adjustment=self.adjustment.amount,
            adjustment_bound=self.adjustment.bound if convex else 0,
            converged=ending in (Ending.CONVERGED, Ending.NEEDS_CIRCLING),
            needs_circling=ending is Ending.NEEDS_CIRCLING,
            local=not convex or not self.adjustment.least or ending is Ending.NEEDS_CIRCLING,
            marginal=stated.optimum is not None
            and self.method.problem.costs is not self.problem.costs,
            notes=(*stated.notes, *self.monitor.notes),
        )

    def _toll_cost(self) -> Floats:
        at = self.method.iterate()
        marginal = at.cost - self.problem.costs.cost(at.flow)
        return marginal + at.problem.paid(at.multipliers @ at.jacobian)

    def _restart(self, problem: Subproblem, stage: str | None = None) -> Ending:
        """Solve again from no multipliers, for goals that some flow is known to meet."""
        self.method = replace(
            self.method,
            problem=problem,
            multipliers=np.zeros(len(problem.goals)),
            stage=stage or self.method.stage,
            whole_master=None,
        )
        return self.method.run(known_attainable=True)

    def _adjust(self) -> Ending:
        """Move the goals by the least amount that lets a flow meet them (5.2.3)."""
        method, goals, dsd, monitor = self.method, self.problem.goals, self.dsd, self.monitor
        # Adjusted goals empty some routes, which the closed form for logit choice never does.
        dsd.closed_form = False
        found = self.adjustment = least_adjustment(dsd, method.problem, method.accuracy, monitor)
        if not found.least and found.bound > 0:
            monitor.note(
                "The goals are unattainable, but the adjustment is not proven least: its norm "
                f"cannot be below {found.bound:.6g}."
            )
        if not found.least and not (found.bound > 0 and monitor.remaining):
            self.adjustment = replace(found, amount=found.amount * (found.bound > 0))
            return Ending.STALLED
        # A curved goal that only touches F has no multiplier, nor has any goal that empties a logit
        # alternative. Their limits are relaxed by a quarter of the violation that is allowed,
        # which leaves less of it to the iterations.
        curved = goals.functions.nonlinear | (self.problem.costs.choices is not None)
        allowed = curved * goals.adjusted(found.amount).scale * method.accuracy.violation
        if (goals.functions.nonlinear & (abs(found.amount) > allowed)).any():
            monitor.note(
                "A curved goal was adjusted to the very edge of what is possible, where tolls can "
                "be huge. Easing it a little further may lower them a great deal."
            )
        relaxed = goals.adjusted(found.amount + np.sign(found.amount) * allowed / 4)
        if (found.amount * allowed).any():
            method.accuracy = replace(method.accuracy, violation=method.accuracy.violation * 2 / 3)
        jacobian = goals.functions.jacobian(dsd.flow)
        if dsd.cycles.allowed or not (covers := goals.targets @ jacobian).all():
            return self._restart(replace(method.problem, goals=relaxed))
        # Targets leave no choice of flow, and tolls that cancel all costs support any.
        cost = method.problem.costs.cost(dsd.flow)
        method.multipliers = -(goals.targets * (jacobian @ (cost / covers)))
        return Ending.CONVERGED

    def _approach(self, targets: Unbalanced, sorting: Sorting | None) -> Ending:
        """Move the targets to a flow that tolls can hold, as near as can be found."""
        goals = self.problem.goals
        toll, settled = targets.approach(self.dsd, self.assigner)
        self.method.multipliers = sorting.in_multipliers(toll) if sorting else toll
        amount = goals.excess(goals.functions.values(self.dsd.flow))
        self.adjustment = Adjustment(amount, targets.bound, least=False)
        self.monitor.note(
            "The targets do not conserve flow at the nodes, so no traffic can meet them. The "
            f"adjustment is not proven least: its norm cannot be below {targets.bound:.6g}."
        )
        return Ending.CONVERGED if settled else Ending.STOPPED

    def _pin(self) -> Ending:
        """The optimum sets targets on its subnetwork, and elsewhere travellers choose freely (6.3).

        Tolls that are the same for all classes need this too, to sort the classes over the routes.
        """
        problem, flow, supernetwork = self.problem, self.dsd.flow, self.problem.costs.supernetwork
        if problem.pinned.all() and supernetwork.can_charge(self._toll_cost()):
            return Ending.CONVERGED
        links = np.flatnonzero(problem.pinned)
        scales = target_scales(supernetwork, flow)[links]
        goals = self.method.problem.goals.with_targets(links, flow[links], scales)
        pinned = Subproblem(problem.costs, problem.costs, goals, self.pricing)
        if not problem.pinned.all():
            return self._restart(pinned, "targets")
        method, routes = self.method, self.dsd.routes
        sorting = Sorting.of(problem.costs, flow) if self.auxiliary.stated is problem else None
        ending = self._sort(pinned, sorting) if sorting else self._restart(pinned, "targets")
        # With fixed demand, how the optimum shares its routes among the classes is arbitrary.
        arbitrary = problem.costs.choices is None and ending is not Ending.BEYOND_TOLLS
        if ending is Ending.CONVERGED or arbitrary or not self.monitor.remaining:
            return ending
        self.method, self.dsd.cycles = method, NegativeCycles()
        self.dsd.move_to(routes)
        self.monitor.note(
            "No tolls were found that hold the optimum's link flows for classes that pay alike or "
            "are exempt. So the goal flow is the whole optimum, class by class."
        )
        return Ending.CONVERGED

    def _sort(self, pinned: Subproblem, sorting: Sorting) -> Ending:
        """Find the common tolls that hold the optimum's flows, which the last goals state."""
        supernetwork, goals = self.problem.costs.supernetwork, pinned.goals
        marginal = self.method.iterate().generalised_cost[supernetwork.index.links]
        # No flow lies below a least one, so upper limits do. Their tolls cannot pay for circling.
        limited = np.zeros(len(goals), bool)
        if self.problem.costs.choices:
            # Where trips can change, the poorest class may have to be paid to fill the roads.
            self.dsd.cycles = NegativeCycles(CIRCLING_ROUNDS)
        elif len(marginal) == len(supernetwork.index.totals):
            limited[-len(marginal) :] = (marginal > 0) & (marginal >= 0).all()
        lower = np.where(limited, -np.inf, goals.lower)
        goals = replace(goals, lower=lower, targets=goals.targets & ~limited)
        ending = self._restart(Subproblem(sorting, pinned.yardstick, goals), "targets")
        multipliers = sorting.in_multipliers(self.method.multipliers)
        self.method = replace(self.method, problem=pinned, multipliers=multipliers)
        return ending

    def _is_convex(self) -> bool:
        goals, optimum = self.problem.goals, self.problem.optimum
        most = self.problem.costs.supernetwork.most_loads
        box = 0 * most, most
        doubtful = unproven(goals.functions, goals.lower, goals.upper, box)
        names = [goals.names[k] for k in np.flatnonzero(doubtful)]
        if optimum and unproven(optimum, np.full(1, -np.inf), np.zeros(1), box).any():
            names.append("the objective over flows")
        if names:
            self.monitor.note(
                f"Not shown to be convex: {listing(names)}. The result, and any adjustment, may be "
                "only local."
            )
        return not names
