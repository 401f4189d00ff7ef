"""The first stage: from costs and goals to the side-constrained equilibrium f*."""

from dataclasses import dataclass, replace

import numpy as np

from tollset.errors import listing
from tollset.network.arrays import Flags, Floats, inner
from tollset.network.paths.routes import Routes
from tollset.network.paths.shortest import RouteFinder
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.equilibrium.adjustment import Adjustment, least_adjustment
from tollset.solvers.equilibrium.assignment import Assigner, Start
from tollset.solvers.equilibrium.multipliers import WARM_PENALTY, Accuracy, Ending, MultiplierMethod
from tollset.solvers.problem.convexity import not_convex, spread
from tollset.solvers.problem.reading import FlowProblem
from tollset.solvers.problem.side_constraints import SideConstraints


@dataclass(frozen=True, eq=False)
class SideConstrainedEquilibrium:
    """f*, with multipliers for the adjusted goals, and a `toll_cost` that makes it an equilibrium.

    That cost is `marginal` if it is the gradient of an objective over flows, less the costs.
    """

    problem: FlowProblem
    accuracy: Accuracy
    finder: RouteFinder
    routes: Routes
    flow: Floats
    multipliers: Floats
    toll_cost: Floats
    adjustment: Floats
    adjustment_bound: float
    converged: bool
    local: bool
    marginal: bool

    @property
    def supernetwork(self) -> Supernetwork:
        return self.problem.costs.supernetwork

    @property
    def toll(self) -> Floats:
        return np.asarray(self.supernetwork.toll_points.conversion @ self.toll_cost)

    @property
    def chargeable(self) -> bool:
        """False where exempt or like-paying classes keep tolls from charging the price."""
        return self.supernetwork.can_charge(self.toll_cost)

    @property
    def goals(self) -> SideConstraints:
        return self.problem.goals.adjusted(self.adjustment)

    @property
    def adjusted(self) -> Flags:
        """Adjustments within the promised accuracy are rounding, not failures."""
        return abs(self.adjustment) > self.accuracy.violation * self.problem.goals.scale

    @property
    def adjustment_norm(self) -> float:
        weighted = self.problem.goals.weight * self.adjustment
        return float(np.sqrt(inner(weighted, weighted))) if self.adjusted.any() else 0.0


def solve_equilibrium(
    problem: FlowProblem, assigner: Assigner, start: Start | None
) -> SideConstrainedEquilibrium:
    costs, anchor = assigner.anchored(problem.costs)
    return _FirstStage(replace(problem, costs=costs), assigner, start or anchor).solve()


class _FirstStage:
    def __init__(self, problem: FlowProblem, assigner: Assigner, start: Start | None) -> None:
        self.problem, self.assigner, self.monitor = problem, assigner, assigner.monitor
        costs, goals, accuracy = problem.costs, problem.goals, assigner.accuracy
        cost_operator = problem.cost_operator
        self.dsd = assigner.decomposition(costs.supernetwork, cost_operator, start)
        self.pricing = (
            costs.supernetwork.toll_points.pricing if len(goals) or problem.optimum else None
        )
        self.adjustment = Adjustment(np.zeros(len(goals)), 0, least=True)

        # Tolls are far more sensitive than flows, and may leave a slightly wider gap than these do.
        closer = 10 if len(goals) else 1.05 if problem.optimum is None else 100
        aim = replace(accuracy, gap=max(accuracy.gap / closer, min(accuracy.gap, 1e-14)))
        known = np.array([start.multipliers.get(n, 0) if start else 0 for n in goals.names], float)
        known = np.where(np.isfinite(np.where(known > 0, goals.upper, goals.lower)), known, 0)
        self.method = MultiplierMethod(
            self.dsd,
            cost_operator,
            costs,
            goals,
            known,
            aim,
            self.monitor,
            penalty_parameter=WARM_PENALTY if known.any() else 1,
            for_tolls=len(goals) > 0 or problem.optimum is not None,
            tolerance_factor=max(0.8 * accuracy.gap / aim.gap, 1),
            pricing=self.pricing if problem.optimum is None else None,
        )

    def solve(self) -> SideConstrainedEquilibrium:
        problem, goals, dsd = self.problem, self.problem.goals, self.dsd
        if not len(dsd.routes):
            missed = goals.excess(goals.functions.values(dsd.flow))
            self.adjustment = Adjustment(missed, np.inf, least=True)
            ending = Ending.CONVERGED
        elif (ending := self.method.run()) is Ending.GOALS_IN_DOUBT:
            ending = self._adjust()
        if ending is Ending.CONVERGED and problem.optimum is not None and len(dsd.routes):
            ending = self._pin()
        if ending is Ending.BEYOND_TOLLS:
            self.monitor.note("The goals need exempt traffic to change, which tolls cannot do.")
            ending = self._restart(pricing=None)
        if ending is not Ending.CONVERGED:
            self.assigner.give_up(dsd, problem.costs.supernetwork)
        convex = self._is_convex()
        return SideConstrainedEquilibrium(
            problem=problem,
            accuracy=self.assigner.accuracy,
            finder=dsd.finder,
            routes=dsd.routes,
            flow=dsd.flow,
            multipliers=self.method.multipliers[: len(goals)],
            toll_cost=self._toll_cost(),
            adjustment=self.adjustment.amount,
            adjustment_bound=self.adjustment.bound if convex else 0,
            converged=ending is Ending.CONVERGED,
            local=not convex or not self.adjustment.least,
            marginal=problem.optimum is not None and self.method.costs is not problem.costs,
        )

    def _toll_cost(self) -> Floats:
        method, flow = self.method, self.dsd.flow
        pull = method.paid(method.multipliers @ method.goals.functions.jacobian(flow))
        return method.costs.cost(flow) - self.problem.costs.cost(flow) + pull

    def _restart(self, **changes: object) -> Ending:
        """Solve again from no multipliers, for goals that some flow is known to meet."""
        method = replace(self.method, penalty_parameter=1.0, **changes)  # type: ignore[arg-type]
        self.method, method.multipliers = method, np.zeros(len(method.goals))
        return method.run(known_attainable=True)

    def _adjust(self) -> Ending:
        method, goals, dsd, monitor = self.method, self.problem.goals, self.dsd, self.monitor
        found = self.adjustment = least_adjustment(
            dsd, method.costs, goals, method.accuracy, monitor
        )
        if not found.least and found.bound > 0:
            monitor.note(
                "The goals are unattainable, but the adjustment is not proven least: its norm "
                f"cannot be below {found.bound:.6g}."
            )
        if not found.least and not (found.bound > 0 and monitor.remaining):
            self.adjustment = replace(found, amount=found.amount * (found.bound > 0))
            return Ending.STALLED
        # A curved goal that only touches F has no multiplier, so it gets a hair of room.
        relaxation = goals.functions.nonlinear * goals.scale * method.accuracy.violation
        if (goals.functions.nonlinear & (abs(found.amount) > relaxation)).any():
            monitor.note(
                "A curved goal was adjusted to the very edge of what is possible, where tolls can "
                "be huge. Easing it a little further may lower them a great deal."
            )
        relaxed = goals.adjusted(found.amount + np.sign(found.amount) * relaxation / 4)
        jacobian = goals.functions.jacobian(dsd.flow)
        if dsd.cycles.allowed or not (covers := goals.targets @ jacobian).all():
            return self._restart(goals=relaxed)
        # Targets leave no choice of flow, and tolls that cancel all costs support any.
        method.multipliers = -(goals.targets * (jacobian @ (method.costs.cost(dsd.flow) / covers)))
        return Ending.CONVERGED

    def _pin(self) -> Ending:
        """The optimum sets targets on its subnetwork, and elsewhere travellers choose freely (6.3).

        Tolls that are the same for all classes need this too, to sort the classes over the routes.
        """
        problem, flow, supernetwork = self.problem, self.dsd.flow, self.problem.costs.supernetwork
        if problem.pinned.all() and supernetwork.can_charge(self._toll_cost()):
            return Ending.CONVERGED
        links = np.flatnonzero(problem.pinned)
        goals = self.method.goals.with_targets(links, flow[links], flow.mean())
        return self._restart(
            costs=problem.costs, goals=goals, stage="targets", pricing=self.pricing
        )

    def _is_convex(self) -> bool:
        goals, optimum = self.problem.goals, self.problem.optimum
        if not goals.functions.nonlinear.any() and optimum is None:
            return True
        points = spread(self.dsd.flow, float(self.dsd.finder.graph.demand.sum()))
        faulty = not_convex(goals.functions, goals.lower, goals.upper, points)
        names = [goals.names[k] for k in np.flatnonzero(faulty)]
        if (
            optimum is not None
            and not_convex(optimum, np.full(1, -np.inf), np.zeros(1), points).any()
        ):
            names.append("the objective over flows")
        if names:
            self.monitor.note(
                f"Not convex: {listing(names)}. The result, and any adjustment, is only local."
            )
        return not names
