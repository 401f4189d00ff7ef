"""The first stage: from costs and goals to the side-constrained equilibrium f*."""

from dataclasses import dataclass, field, replace

import numpy as np

from tollset.errors import listing
from tollset.network.arrays import Flags, Floats, inner
from tollset.network.network import Network
from tollset.network.routes import Routes
from tollset.network.shortest import RouteFinder
from tollset.solvers.adjustment import least_adjustment
from tollset.solvers.convexity import not_convex, spread
from tollset.solvers.costs import LinkCosts, Marginal, Tolled
from tollset.solvers.decomposition import Decomposition
from tollset.solvers.lagrangian import Costs
from tollset.solvers.monitor import Monitor
from tollset.solvers.multipliers import WARM_LEVEL, Accuracy, Ending, MultiplierMethod
from tollset.solvers.newton import Master
from tollset.solvers.reading import FlowProblem
from tollset.solvers.side_constraints import SideConstraints


@dataclass(frozen=True, eq=False)
class GoalFlow:
    """f*, with multipliers for the goals as adjusted, and a toll in T."""

    problem: FlowProblem
    accuracy: Accuracy
    finder: RouteFinder
    routes: Routes
    flow: Floats
    multipliers: Floats
    toll: Floats
    adjustment: Floats
    adjustment_bound: float
    converged: bool
    local: bool

    @property
    def goals(self) -> SideConstraints:
        return self.problem.goals.adjusted(self.adjustment)

    @property
    def adjusted(self) -> Flags:
        """Adjustments within the promised accuracy are rounding, not failures."""
        return abs(self.adjustment) > self.accuracy.violation * self.problem.goals.scale

    @property
    def start(self) -> "Start":
        return Start.of(
            self.problem.costs, self.problem.goals, self.routes, self.multipliers, self.adjusted
        )

    @property
    def adjustment_norm(self) -> float:
        weighted = self.problem.goals.weight * self.adjustment
        return float(np.sqrt(inner(weighted, weighted))) if self.adjusted.any() else 0.0


@dataclass(frozen=True)
class Start:
    """What an earlier solve leaves to the next."""

    network: Network
    routes: Routes
    multipliers: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        costs: LinkCosts,
        goals: SideConstraints,
        routes: Routes,
        multipliers: Floats,
        adjusted: Flags,
    ) -> "Start":
        """Adjusted goals have unbounded multipliers, which would only mislead."""
        known = dict(zip(goals.names, multipliers.tolist(), strict=True))
        return cls(costs.network, routes, {} if adjusted.any() else known)


def solve_goal_flow(
    problem: FlowProblem, master: Master, accuracy: Accuracy, monitor: Monitor, start: Start | None
) -> GoalFlow:
    network, costs, goals = problem.network, problem.costs, problem.goals
    steering: Costs = costs if problem.optimum is None else Marginal(problem.optimum)
    # Tolls are far more sensitive than flows, and may leave a slightly wider gap than these do.
    tolled = len(goals) > 0 or problem.optimum is not None
    closer = 10 if len(goals) else 100 if tolled else 1.05
    aim = replace(accuracy, gap=max(accuracy.gap / closer, min(accuracy.gap, 1e-14)))
    dsd = _decomposition(network, steering, master, start)
    known = np.array(
        [start.multipliers.get(name, 0) if start else 0 for name in goals.names], float
    )
    known = np.where(np.isfinite(np.where(known > 0, goals.upper, goals.lower)), known, 0)
    method = MultiplierMethod(dsd, steering, costs, goals, known, aim, monitor, for_tolls=tolled)
    method.leeway = max(0.8 * accuracy.gap / aim.gap, 1)
    if known.any():
        method.level = WARM_LEVEL

    ending = method.run() if network.demand.volume.size else Ending.GOALS_IN_DOUBT
    adjustment, bound, proven = np.zeros(len(goals)), 0.0, True
    if not network.demand.volume.size:
        adjustment, ending = goals.excess(goals.functions.values(dsd.flow)), Ending.CONVERGED
    elif ending is Ending.GOALS_IN_DOUBT:
        least = least_adjustment(dsd, steering, goals, aim, monitor)
        adjustment, bound, proven = least.amount, least.bound, least.least
        ending = Ending.STALLED
        if proven or (bound > 0 and monitor.remaining):
            # A curved goal that only touches F has no multiplier, so it gets a hair of room.
            room = (
                np.sign(adjustment) * goals.functions.nonlinear * goals.scale * accuracy.violation
            )
            if (
                goals.functions.nonlinear & (abs(adjustment) > accuracy.violation * goals.scale)
            ).any():
                monitor.note(
                    "A curved goal was adjusted to the very edge of what is possible, where tolls can "
                    "be huge. Easing it a little further may lower them a great deal."
                )
            relaxed = goals.adjusted(adjustment + room / 4)
            method = replace(method, goals=relaxed, multipliers=np.zeros(len(goals)), level=1.0)
            jacobian = goals.functions.jacobian(dsd.flow)
            if (goals.targets @ abs(jacobian) > 0).all() and not dsd.circles.allowed:
                # Targets leave no choice of flow, and tolls that cancel all costs support any.
                covers = goals.targets @ jacobian
                method.multipliers = -(
                    goals.targets * (jacobian @ (steering.cost(dsd.flow) / covers))
                )
                ending = Ending.CONVERGED
            else:
                ending = method.run(known_attainable=True)
        if not proven and bound > 0:
            monitor.note(
                f"The goals are unattainable, but the adjustment is not proven least: its norm "
                f"cannot be below {bound:.6g}."
            )

    def price(method: MultiplierMethod) -> Floats:
        pull = method.multipliers @ method.goals.functions.jacobian(dsd.flow)
        return method.costs.cost(dsd.flow) - costs.cost(dsd.flow) + pull

    if ending is Ending.CONVERGED and problem.optimum is not None and not problem.pinned.all():
        # The optimum sets targets on its subnetwork, and elsewhere travellers choose freely (6.3).
        links = np.flatnonzero(problem.pinned)
        pinned = method.goals.with_targets(links, dsd.flow[links], dsd.flow.mean())
        method = MultiplierMethod(
            dsd, costs, costs, pinned, np.zeros(len(pinned)), aim, monitor, "targets"
        )
        ending = method.run(known_attainable=True)
    if ending is not Ending.CONVERGED:
        dsd.stop_circling()
        monitor.note(_why_unfinished(monitor))
    return GoalFlow(
        problem=problem,
        accuracy=accuracy,
        finder=dsd.finder,
        routes=dsd.routes,
        flow=dsd.flow,
        multipliers=method.multipliers[: len(goals)],
        toll=price(method),
        adjustment=adjustment,
        adjustment_bound=bound,
        converged=ending is Ending.CONVERGED,
        local=_is_local(problem, dsd.flow, monitor) or not proven,
    )


def solve_plain(
    costs: LinkCosts,
    toll: Floats,
    master: Master,
    accuracy: Accuracy,
    monitor: Monitor,
    stage: str,
    start: Start | None = None,
) -> Decomposition:
    """The ordinary Wardrop equilibrium under fixed tolls. The caller checks what it gets."""
    tolled, none = Tolled(costs, toll), SideConstraints.none(len(toll))
    dsd = _decomposition(costs.network, tolled, master, start)
    aim = replace(accuracy, gap=accuracy.gap / 1.05)
    method = MultiplierMethod(
        dsd, tolled, costs, none, np.zeros(0), aim, monitor, stage, for_tolls=False
    )
    if len(dsd.routes) and method.run() is not Ending.CONVERGED:
        dsd.stop_circling()
        monitor.note(_why_unfinished(monitor))
    return dsd


def untolled_costs(at: GoalFlow, master: Master, monitor: Monitor) -> Floats:
    """Each OD pair's cost in the equilibrium without goals or tolls."""
    costs, start = at.problem.costs, Start(at.problem.network, at.routes)
    with monitor.unlimited():
        dsd = solve_plain(costs, 0 * at.flow, master, at.accuracy, monitor, "untolled", start)
    return dsd.finder.search(costs.cost(dsd.flow)).least


def _why_unfinished(monitor: Monitor) -> str:
    cause = "the iterations stopped making progress" if monitor.remaining else monitor.stop_reason
    return f"The equilibrium is unfinished: {cause}."


def _decomposition(
    network: Network, costs: Costs, master: Master, start: Start | None
) -> Decomposition:
    known = None if start is None else network.adopt(start.network, start.routes)
    free_flow = costs.cost(np.zeros(network.graph.arc_count))
    return Decomposition(RouteFinder(network.graph), master, np.nan_to_num(free_flow), known)


def _is_local(problem: FlowProblem, flow: Floats, monitor: Monitor) -> bool:
    goals, names = problem.goals, []
    if not goals.functions.nonlinear.any() and problem.optimum is None:
        return False
    points = spread(flow, float(problem.network.demand.volume.sum()))
    faulty = not_convex(goals.functions, goals.lower, goals.upper, points)
    names += [goals.names[k] for k in np.flatnonzero(faulty)]
    below_zero = np.full(1, -np.inf), np.zeros(1)
    if problem.optimum is not None and not_convex(problem.optimum, *below_zero, points).any():
        names.append("the objective over flows")
    if names:
        monitor.note(f"Not convex: {listing(names)}. The result is local; others may be better.")
    return bool(names)
