"""The equilibrium that a decision brings about: how good it is, and how it would change.

Cases are independent given the decision, so their adjoints add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, different, offsets, selection
from tollset.solvers.bilevel.problem import LeaderProblem, Relaxation, Relaxed
from tollset.solvers.equilibrium.sensitivity import Loading, Sensitivity
from tollset.solvers.problem.compilation import TollObjective
from tollset.solvers.problem.functions import Functions
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import Accuracy

# Cost limits are held in at most this many rows, each for the worst of a share of the OD pairs.
COST_ROWS = 16
# The shares of the promised violation that rules and goals may use. The rest is left to a fresh
# evaluation, and to the final check, which sizes a rule by its terms and not by its derivatives.
RULE_ROOM, GOAL_ROOM = 0.1, 0.25
# Values of an objective that differ by this share leave the choice to the next objective.
SAME_VALUE = 1e-7
# So many functions are differentiated at once, which bounds the memory.
AT_ONCE = 64
# The goals of a case that is given no probability still count.
LEAST_PROBABILITY = 1e-6


class Objective:
    """φ(p, f). Its `sense` is 1 if it is minimised and -1 if it is maximised.

    Attributes:
        stake: the size of what a search can gain, against which its progress is judged.
        is_violation: whether it is that of the goals, so that its bound holds even if they do not.
        at_fixed_flows: the same objective for the toll stage, if tolls change it directly.
        system_cost: the total cost as a function of the flows, if φ curves much as that does.
        sees_spread: whether it is judged at the flows of a spread itself, and not of its bins.
    """

    sense, stake, is_violation, sees_spread = 1, 1.0, False, False
    at_fixed_flows: TollObjective | None = None
    system_cost: Functions | None = None

    def value(self, at: "Response") -> float:
        raise NotImplementedError

    def foreseen(self, decision: Floats) -> float | None:
        """The value, if it does not depend on the equilibrium."""
        return None

    def gradient(self, at: "Response") -> Floats:
        """That of sense × value, by the decision and through the equilibrium."""
        raise NotImplementedError

    def auxiliary(self, decision: Floats) -> "Auxiliary | None":
        return None

    def relaxed(self, relaxation: Relaxation) -> Relaxed:
        """A bound on sense × value, and tolls to start from."""
        return relaxation.of_goals()

    def size(self, at: "Response") -> float:
        """What the distance to a bound is compared with."""
        return abs(self.value(at))


class Auxiliary(NamedTuple):
    """An objective's own variables, such as the largest toll, to first order around a decision.

    A change d in the decision and δ in these adds `gradient @ δ` to the objective. It must keep
    `lower <= by_decision @ d + by_own @ δ <= upper` and `least <= δ <= most`.
    """

    gradient: Floats
    by_decision: sparse.csr_array
    by_own: sparse.csr_array
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    integer: Flags


class Limits(NamedTuple):
    """lower <= values <= upper, to within `room`: the rules, the cost limits and the goals.

    Each is in its own scale. `weight` turns a goal back into its weighted units, or else is 0.
    """

    values: Floats
    lower: Floats
    upper: Floats
    room: Floats
    weight: Floats

    @property
    def excess(self) -> Floats:
        return self.values - np.clip(self.values, self.lower, self.upper)

    @property
    def missed(self) -> Flags:
        return ~(abs(self.excess) <= self.room)


@dataclass(frozen=True)
class Rank:
    """The lower is the better. The first of the `values` that differ by more than a tie decide."""

    values: tuple[float, ...]
    ties: tuple[float, ...]

    def __lt__(self, other: "Rank") -> bool:
        return self.beats(other, 0)

    def beats(self, other: "Rank", margin: float) -> bool:
        """The last value must be lower by the margin."""
        ties = [*map(min, self.ties[:-1], other.ties[:-1]), margin]
        for ours, theirs, tie in zip(self.values, other.values, ties, strict=True):
            if abs(ours - theirs) > tie:
                return ours < theirs
        return False


@dataclass(frozen=True, eq=False)
class Response:
    """The equilibrium, or `state`, under a decision. With a `spread`, it responds as that would."""

    problem: LeaderProblem
    objectives: Sequence[Objective]
    decision: Floats
    state: Equilibrium
    spread: Loading | None = field(default=None, kw_only=True)

    @property
    def cases(self) -> "Sequence[Response]":
        """The response in each case by itself."""
        return [self]

    @cached_property
    def point(self) -> Floats:
        return np.append(self.state.flow, self.decision)

    @property
    def variables(self) -> dict[str, float]:
        return dict(zip(self.problem.names, (self.decision + 0.0).tolist(), strict=False))

    @cached_property
    def values(self) -> list[float]:
        """Each objective, as it is minimised."""
        return [own.sense * own.value(self._seen_by(own)) for own in self.objectives]

    def gradient(self, number: int = 0) -> Floats:
        """That of one of the `values`."""
        return self.objectives[number].gradient(self._seen_by(self.objectives[number]))

    def _seen_by(self, objective: Objective) -> "Response":
        has_bins = objective.sees_spread and self.state.supernetwork.travellers.has_spread
        return self.of_distribution if has_bins else self

    @cached_property
    def of_distribution(self) -> "Response":
        """One of Newton's steps from the bins' flows. A search would climb each of their steps."""
        state, spread = self.state, Loading(self.state)
        by_loads, queues = self.jacobian[:, : len(state.flow)], self.queue_rows[state.delays > 0]
        forward = Sensitivity(state.routes, sparse.csr_array(by_loads.T), queues, spread)
        flow = np.maximum(state.flow + forward.towards(spread) @ forward.differences, 0)
        return replace(self, state=replace(state, flow=flow), spread=spread)

    @property
    def ties(self) -> list[float]:
        return [SAME_VALUE * abs(value) for value in self.values]

    @cached_property
    def is_valid(self) -> bool:
        """Whether it is an equilibrium, and no subsidy pays for a cycle (5.1)."""
        return self.state.stop is None and not self.state.negative_cycle()

    @cached_property
    def limits(self) -> Limits:
        rules, goals, caps = self.problem.rules, self.problem.goals, self._cost_excess[0]
        scale, none = self._scale, np.zeros(len(caps))
        of_rules = rules.functions.values(self.point)
        terms = np.zeros(len(rules))
        if rules.excess(of_rules).any():
            sizes = np.append(
                self.state.flow, np.maximum(abs(self.decision), self.problem.least_size)
            )
            terms = abs(rules.functions.jacobian(self.point)) @ sizes / rules.scale
        room = RULE_ROOM * terms, RULE_ROOM + none, np.full(len(goals), GOAL_ROOM)
        return Limits(
            np.concatenate([of_rules, caps, goals.functions.values(self._before_tolls)]) / scale,
            np.concatenate([rules.lower, none - np.inf, goals.lower]) / scale,
            np.concatenate([rules.upper, none, goals.upper]) / scale,
            Accuracy.violation * np.concatenate(room),
            np.concatenate([0 * terms, none, goals.weight * goals.scale]),
        )

    @cached_property
    def rank(self) -> Rank:
        """An equilibrium first, then the policy, then the goals, and then each objective."""
        limits, values, ties = self.limits, [float(not self.is_valid)], [0.0]
        for weight in limits.weight == 0, limits.weight * self.problem.holds_goals:
            counted = weight * limits.missed
            values.append(float(np.linalg.norm(np.nan_to_num(counted * limits.excess, nan=np.inf))))
            ties.append(float(np.linalg.norm(counted * limits.room)))
        # A goal in small units hardly shows beside one that is missed, but is no less wanted.
        values.append(float(np.count_nonzero(counted)))
        return Rank((*values, *self.values), (*ties, 0.0, *self.ties))

    @property
    def keeps_policy(self) -> bool:
        return not any(self.rank.values[:2])

    @property
    def is_permitted(self) -> bool:
        """Whether it is an equilibrium that keeps the policy and meets the goals."""
        return not any(self.rank.values[:3])

    def merit_gradient(self) -> Floats:
        """That of the goals' violation while any is missed, and otherwise of the objective."""
        return self.violation_gradient() if self.rank.values[2] else self.gradient()

    def violation_gradient(self) -> Floats:
        """That of Σ (weight × violation)² over the goals."""
        limits = self.limits
        return self.derivative(2 * limits.weight**2 * limits.excess @ self._partials[0])

    def limit_gradients(self, rows: Ints, onto: sparse.csr_array) -> Floats:
        """Those of some `limits`, along the directions in the columns of `onto`."""
        by_point, by_delays = self._partials
        parts = (rows[i : i + AT_ONCE] for i in range(0, len(rows), AT_ONCE))
        found = [
            self.derivative(by_point[p].toarray(), by_delays[p].toarray()) @ onto for p in parts
        ]
        return np.vstack([np.zeros((0, onto.shape[1])), *found])

    def costs_of(self, loads: Floats) -> tuple[Floats, Floats]:
        """What each row of loads costs with its tolls, and the gradients of that."""
        charge = self.state.supernetwork.toll_points.charge
        by_point = np.hstack([loads @ self.jacobian, loads @ charge])
        return loads @ self.state.generalised_cost, self.derivative(by_point)

    def derivative(self, by_point: Floats, by_delays: Floats | None = None) -> Floats:
        """A function's gradient in the decision, from its partial ones. Many give rows."""
        loads, formed = len(self.state.flow), self.state.delays > 0
        by_flows, direct = by_point[..., :loads], by_point[..., loads:]
        through = np.zeros((*by_point.shape[:-1], len(formed))) if by_delays is None else by_delays
        if not by_flows.any() and not through.any():
            return direct
        by_costs = self.sensitivity.by_costs(by_flows, through[..., formed])
        return np.asarray(direct + by_costs @ self._cost_by_decision)

    @cached_property
    def compliance(self) -> Floats:
        """Roughly how much traffic a unit of toll moves off each toll point."""
        return self.sensitivity.compliance(self.state.supernetwork.toll_points.charge)

    @cached_property
    def jacobian(self) -> sparse.csr_array:
        """The derivatives of the costs, by the loads and then by the variables."""
        return self.state.costs.jacobian(self.state.flow)

    @cached_property
    def queue_rows(self) -> sparse.csr_array:
        return self.problem.queues.functions.jacobian(self.state.flow)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        by_loads, formed = self.jacobian[:, : len(self.state.flow)], self.state.delays > 0
        return Sensitivity(self.state.routes, by_loads, self.queue_rows[formed], self.spread)

    @cached_property
    def _cost_by_decision(self) -> sparse.csr_array:
        charge = self.state.supernetwork.toll_points.charge
        return sparse.hstack([self.jacobian[:, len(self.state.flow) :], charge], format="csr")

    @property
    def _before_tolls(self) -> Floats:
        return self.point[: self.problem.goals.functions.size]

    @property
    def _scale(self) -> Floats:
        caps = np.ones(len(self._cost_excess[0]))
        return np.concatenate([self.problem.rules.scale, caps, self.problem.goals.scale])

    @cached_property
    def _cost_excess(self) -> tuple[Floats, sparse.csr_array]:
        """How far the worst row of each share of the caps passes its limit; the loads it counts.

        Both are in average trips.
        """
        state, policy = self.state, self.problem.policy
        if not policy.caps or not len(state.supernetwork.pairs):
            return np.zeros(0), sparse.csr_array((0, len(state.flow)))
        cheapest, found, weights = state.cheapest_trips(), [], []
        for cap in policy.caps:
            excess, pairs = policy.excess(cap, state, cheapest.least)
            count = min(COST_ROWS, len(excess))
            worst = np.array([k + count * excess[k::count].argmax() for k in range(count)], int)
            found.append(excess[worst])
            weights.append(pairs[worst])
        pairs, trip = sparse.vstack(weights, format="csr"), state.scales.trip_cost.min()
        used = different(pairs.indices)
        return np.concatenate(found) / trip, pairs[:, used] @ cheapest.trace(
            used
        ).incidence() / trip

    @cached_property
    def _partials(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Those of the limits, by the point and by the queues' delays."""
        problem, state, routes = self.problem, self.state, self._cost_excess[1]
        caps = sparse.csr_array((0, len(self.point)))
        if routes.shape[0]:
            slopes = state.costs.of_trips.jacobian(state.flow)
            caps = routes @ sparse.hstack([slopes, state.supernetwork.toll_points.charge])
        goals = problem.goals.functions.jacobian(self._before_tolls).copy()
        goals.resize(len(problem.goals), len(self.point))
        rows = sparse.vstack([problem.rules.functions.jacobian(self.point), caps, goals])
        by_delays = selection(len(problem.rules) + np.arange(routes.shape[0]), len(self._scale)).T
        return (
            sparse.csr_array(sparse.diags_array(1 / self._scale) @ rows),
            sparse.csr_array(by_delays @ routes @ self.queue_rows.T),
        )


@dataclass(frozen=True, eq=False)
class JointResponse(Response):
    """Its limits are those of all cases. Its own flows, which guide the steps, are the first's."""

    each: Sequence[Response] = ()

    @classmethod
    def of(
        cls,
        problem: LeaderProblem,
        objectives: Sequence[Objective],
        decision: Floats,
        states: Sequence[Equilibrium],
    ) -> "JointResponse":
        cases = zip(problem.cases, states, strict=True)
        each = [Response(case, objectives, decision, state) for case, state in cases]
        return cls(problem, objectives, decision, states[0], each)

    @property
    def cases(self) -> Sequence[Response]:
        return self.each

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.each[0].sensitivity

    @cached_property
    def of_distribution(self) -> Response:
        return replace(self, each=[own.of_distribution for own in self.each])

    @cached_property
    def is_valid(self) -> bool:
        return all(own.is_valid for own in self.each)

    @cached_property
    def _rows(self) -> list[Ints]:
        """The limits of each case that count. A rule without flows is the same in all."""
        found: list[Ints] = [np.arange(len(own.limits.values)) for own in self.each]
        for k, own in list(enumerate(self.each))[1:]:
            used = own.problem.rules.functions.jacobian(None)[:, : len(own.state.flow)]
            found[k] = np.delete(found[k], np.flatnonzero(np.diff(used.indptr) == 0))
        return found

    @cached_property
    def limits(self) -> Limits:
        parts = [
            np.array(own.limits._replace(weight=own.limits.weight * _weight(own) ** 0.5))[:, rows]
            for own, rows in zip(self.each, self._rows, strict=True)
        ]
        return Limits(*np.hstack(parts))

    def violation_gradient(self) -> Floats:
        return np.asarray(sum(_weight(own) * own.violation_gradient() for own in self.each))

    def limit_gradients(self, rows: Ints, onto: sparse.csr_array) -> Floats:
        found, first = np.zeros((len(rows), onto.shape[1])), offsets(list(map(len, self._rows)))
        for k, own in enumerate(self.each):
            if (mine := (first[k] <= rows) & (rows < first[k + 1])).any():
                found[mine] = own.limit_gradients(self._rows[k][rows[mine] - first[k]], onto)
        return found


def _weight(case: Response) -> float:
    return max(case.problem.probability, LEAST_PROBABILITY)


class Expected(Objective):
    """Of an objective that is stated for each case."""

    def __init__(self, each: Sequence[Objective]) -> None:
        self._each, first = each, each[0]
        self.sense, self.is_violation = first.sense, first.is_violation
        self.at_fixed_flows, self.system_cost = first.at_fixed_flows, first.system_cost
        self.sees_spread = first.sees_spread
        self.stake = float(np.mean([own.stake for own in each]))

    def _mean(self, name: str, at: Response) -> Floats:
        own = zip(self._each, at.cases, strict=True)
        return np.asarray(sum(c.problem.probability * getattr(f, name)(c) for f, c in own))

    def value(self, at: Response) -> float:
        return float(self._mean("value", at))

    def gradient(self, at: Response) -> Floats:
        return self._mean("gradient", at)

    def size(self, at: Response) -> float:
        return float(self._mean("size", at))
