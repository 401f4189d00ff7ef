"""The leader's functions at the equilibrium that a decision brings about, with their gradients."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tollset.errors import ModelError
from tollset.network.arrays import Flags, Floats, Ints, inner
from tollset.network.paths.routes import Routes
from tollset.solvers.bilevel.preference import ranked
from tollset.solvers.bilevel.problem import COST_ROWS, LeaderProblem
from tollset.solvers.bilevel.sensitivity import Sensitivity
from tollset.solvers.equilibrium.assignment import REFERENCE, Assigner
from tollset.solvers.equilibrium.iterate import Subproblem
from tollset.solvers.equilibrium.multipliers import MultiplierMethod
from tollset.solvers.equilibrium.stopping import Ending
from tollset.solvers.problem.costs import Marginal, Tolled, TravelCosts
from tollset.solvers.problem.lagrangian import Costs
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Start
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime.monitor import OutOfTime

# Neighbouring equilibria use nearly the same routes, so each master is worth solving closely.
REDUCTION = 0.002
# An objective this near to its bound, in proportion, leaves nothing to search for.
AT_BOUND = 1e-8


class Finished(Exception):
    """The best response so far has reached the bound."""


@dataclass(frozen=True, eq=False)
class Response:
    """The equilibrium under a `decision`: the actions, then the tolls. `delays` are the queues'."""

    problem: LeaderProblem
    decision: Floats
    costs: TravelCosts
    routes: Routes
    flow: Floats
    delays: Floats
    converged: bool

    @property
    def toll(self) -> Floats:
        return self.decision[len(self.problem.names) :]

    @cached_property
    def point(self) -> Floats:
        return np.append(self.flow, self.decision)

    @property
    def before_tolls(self) -> Floats:
        """The loads and the actions, which is what goals depend on."""
        return self.point[: self.problem.goals.functions.size]

    @cached_property
    def queueing(self) -> Floats:
        return np.asarray(self.delays @ self.problem.queues.functions.jacobian(self.flow))

    def social_cost(self, welfare: bool) -> float:
        """Time spent travelling and queueing; for `welfare`, less the worth of the choices made."""
        spent = inner(self.costs.travel_cost(self.flow) + self.queueing, self.flow)
        if welfare and self.costs.choices:
            spent += float(
                self.costs.choices.integral(self.flow[self.costs.supernetwork.index.choices]).sum()
            )
        return spent

    @cached_property
    def _missed(self) -> Floats:
        goals = self.problem.goals
        return goals.weight * goals.excess(goals.functions.values(self.before_tolls))

    @cached_property
    def objective(self) -> float:
        named, own = self.problem.named, float(self.problem.extra.values(self.point)[0])
        if named == "min_goal_violation":
            return own + inner(self._missed, self._missed)
        return own + (self.social_cost(named == "max_welfare") if named else 0)

    @cached_property
    def values(self) -> list[tuple[float, int]]:
        """Each of the user's objectives, with its sense."""
        problem = self.problem
        if problem.preference is None:
            return [(problem.sense * self.objective, problem.sense)]
        own = dict(zip(problem.names, self.decision.tolist(), strict=False))
        return problem.preference(self.costs, self.flow, self.toll, own)

    @cached_property
    def rank(self) -> tuple[float, ...]:
        """An equilibrium first, then the policy, then the goals, and then the objective."""
        problem, rules, goals = self.problem, self.problem.rules, self.problem.goals
        broken = rules.violation(rules.functions.values(self.point))
        broken = max(broken, self.cost_excess[0].max(initial=0))
        missed = goals.violation(goals.functions.values(self.before_tolls)) * problem.holds_goals
        return (
            not self.converged,
            broken * (broken > Accuracy.violation / 10),
            missed * (missed > Accuracy.violation),
            *(ranked(self.values) if problem.preference else [self.objective]),
        )

    @property
    def is_permitted(self) -> bool:
        """Whether it is an equilibrium that keeps the policy and meets the goals."""
        return not any(self.rank[:3])

    def is_beaten_by(self, rank: tuple[float, ...], margin: float) -> bool:
        """Whether another rank is higher: by this margin, if only the objective differs."""
        by_objective = rank[:3] == self.rank[:3] and self.problem.preference is None
        return rank[3] < self.objective - margin if by_objective else rank < self.rank

    @cached_property
    def cost_excess(self) -> tuple[Floats, sparse.csr_array]:
        """How far the worst pair of each share passes its limit, in average trips; its route."""
        s, limit = self.costs.supernetwork, self.problem.cost_limit
        if limit is None or not len(limit):
            return np.zeros(0), sparse.csr_array((0, len(self.flow)))
        cost = self.costs.trip_cost(self.flow) + self.queueing + s.toll_points.charge @ self.toll
        cheapest = s.travelling_finder.search(cost)
        excess, count = cheapest.least - limit, min(COST_ROWS, len(limit))
        worst = np.array([k + count * excess[k::count].argmax() for k in range(count)])
        routes = cheapest.trace(np.sort(worst)).incidence()[np.argsort(np.argsort(worst))]
        trip = self.costs.total(self.flow) / s.pairs.loads.sum()
        return excess[worst] / trip, routes / trip

    def cost_gradients(self) -> Floats:
        """The gradients of `cost_excess`, each by one adjoint solve."""
        routes, points = self.cost_excess[1], self.costs.supernetwork.toll_points
        jacobian = replace(self.costs, curves=None).jacobian(self.flow)
        partials = sparse.hstack([routes @ jacobian, routes @ points.charge]).toarray()
        by_delays = (routes @ self.problem.queues.functions.jacobian(self.flow).T).toarray()
        return np.array(list(map(self.total_derivative, partials, by_delays)))

    def merit_gradient(self) -> Floats:
        """That of the goals' violation while any is missed, and otherwise of the objective."""
        if not self.rank[2]:
            return self.objective_gradient()
        return self.total_derivative(self._violation_partial())

    def _violation_partial(self) -> Floats:
        goals, partial = self.problem.goals, np.zeros(len(self.point))
        weights = 2 * goals.weight * self._missed
        partial[: goals.functions.size] = goals.functions.gradient(self.before_tolls, weights)
        return partial

    def objective_gradient(self) -> Floats:
        problem, flow, costs, named = self.problem, self.flow, self.costs, self.problem.named
        partial, by_delays = problem.extra.gradient(self.point, np.ones(1)), 0 * self.delays
        if named == "min_goal_violation":
            partial += self._violation_partial()
        elif named:
            travelling = flow.copy()
            travelling[costs.supernetwork.index.choices] = 0
            partial[: self._jacobian.shape[1]] += travelling @ self._jacobian
            own = costs.cost(flow) if named == "max_welfare" else costs.travel_cost(flow)
            partial[: len(flow)] += own + self.queueing
            by_delays = problem.queues.functions.jacobian(flow) @ flow
        return self.total_derivative(partial, by_delays)

    def total_derivative(self, partial: Floats, by_delays: Floats | None = None) -> Floats:
        """A function's gradient in the decision, from its partial one in `point`."""
        loads, formed = len(self.flow), self._formed
        through = np.zeros(formed.sum()) if by_delays is None else by_delays[formed]
        if not partial[:loads].any() and not through.any():
            return partial[loads:]
        by_costs = self._sensitivity.by_costs(partial[:loads], through)
        by_tolls = by_costs @ self.costs.supernetwork.toll_points.charge
        return partial[loads:] + np.append((by_costs @ self._jacobian)[loads:], by_tolls)

    @cached_property
    def compliance(self) -> Floats:
        """Roughly how much traffic a unit of toll moves off each toll point."""
        return self._sensitivity.compliance(self.costs.supernetwork.toll_points.charge)

    @property
    def has_hessian(self) -> bool:
        return self.problem.named in ("min_total_cost", "max_welfare")

    def hessian(self, points: Ints) -> Floats:
        """The second derivatives of the total cost by these tolls, if flows respond linearly."""
        charge = self.costs.supernetwork.toll_points.charge[:, points]
        none = np.zeros(self._formed.sum())
        response = np.array(
            [self._sensitivity.by_costs(cost, none, roughly=True) for cost in charge.T.toarray()]
        )
        curvature = Marginal(self.problem.system_cost, self.costs).curvature(self.flow)
        return np.asarray(response * np.maximum(curvature, 0) @ response.T)

    @property
    def _formed(self) -> Flags:
        return self.delays > 0

    @cached_property
    def _jacobian(self) -> sparse.csr_array:
        return self.costs.jacobian(self.flow)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        queues = self.problem.queues.functions.jacobian(self.flow)[self._formed]
        return Sensitivity(self.routes, self._jacobian[:, : len(self.flow)], queues)


class Follower:
    """Solves one equilibrium after another, each from the last, and keeps the `best` attempt.

    The search is `Finished` at the `bound`.
    """

    def __init__(self, problem: LeaderProblem, assigner: Assigner, start: Start | None) -> None:
        costs, anchor = assigner.anchored(problem.costs)
        self.problem, self.assigner = replace(problem, costs=costs), assigner
        self._dsd = assigner.decomposition(costs.supernetwork, costs, start or anchor)
        self._delays = np.zeros(len(problem.queues))
        self.best: Response | None = None
        self.bound: float | None = None
        self.is_candidate = True

    def without_rules(self) -> "Follower":
        """The same travellers under any decision at all. Its attempts are never the answer."""
        other, size = copy(self), self.problem.rules.functions.size
        other.problem = replace(self.problem, rules=SideConstraints.none(size))
        other.is_candidate = False
        return other

    def attempt(self, decision: Floats) -> Response:
        """The response to a decision that the leader considers."""
        if not (monitor := self.assigner.monitor).remaining:
            raise OutOfTime
        response = self.respond(decision)
        if not self.is_candidate:
            return response
        self.consider(response)
        assert self.best is not None
        value, sense = self.best.values[0]
        bounds = [self.bound and sense * self.bound, value][::sense]
        monitor.record(
            "leader", violation=self.best.rank[2], lower_bound=bounds[0], upper_bound=bounds[1]
        )
        if self.is_at_bound:
            raise Finished
        return response

    def consider(self, response: Response) -> None:
        if self.best is None or response.rank < self.best.rank:
            self.best = response

    @property
    def is_at_bound(self) -> bool:
        if self.best is None or self.bound is None or not self.best.is_permitted:
            return False
        return self.best.objective - self.bound <= AT_BOUND * abs(self.bound)

    def respond(self, decision: Floats, cost_operator: Costs | None = None) -> Response:
        """The equilibrium under a decision; or, given other costs to steer by, theirs."""
        problem, dsd, monitor = self.problem, self._dsd, self.assigner.monitor
        actions, toll = np.split(decision, [len(problem.names)])
        costs = replace(problem.costs, actions=actions)
        generalised = cost_operator or Tolled(costs, costs.supernetwork.toll_points.charge @ toll)
        promised = self.assigner.accuracy
        subproblem = Subproblem(generalised, costs, problem.queues)
        method = MultiplierMethod(
            dsd,
            subproblem,
            self._delays,
            promised.tightened(REFERENCE),
            promised,
            monitor,
            reduction=REDUCTION,
        )
        with monitor.muted():
            ending = method.run()
        if ending is Ending.GOALS_IN_DOUBT:
            raise ModelError("the demand cannot pass the capacities in model.queues")
        dsd.stop_circling()
        self._delays = method.multipliers
        return Response(
            problem, decision, costs, dsd.routes, dsd.flow, self._delays, ending is Ending.CONVERGED
        )
