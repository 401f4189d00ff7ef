"""Equilibria under given tolls, and the method that every solve runs.

The base is the city under today's tolls, if any. It anchors the choices and all gains.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tollset.errors import InputError, ModelError, SolverError, listing
from tollset.network.arrays import Flags, Floats, totals
from tollset.network.supernetwork.cases import GivenTrips, in_both_modes
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.notes import Stop
from tollset.solvers.equilibrium.decomposition import Decomposition
from tollset.solvers.equilibrium.multipliers import Ending, MultiplierMethod, Subproblem
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.master.newton import Master
from tollset.solvers.problem import figures
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.costs import Costs, Tolled, TravelCosts
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import Accuracy
from tollset.solvers.runtime import Monitor

# How many times below the gap to aim: so that the final check agrees, and for flows at which goals
# are judged or that others are compared with.
JUST_INSIDE, REFERENCE = 1.05, 100


# So many tasks are with an executor at once. Their results wait in memory.
IN_FLIGHT = 16

Found = TypeVar("Found")


class QueuesOverflow(ModelError):
    """No flow keeps within the limits that queues enforce."""


@dataclass(frozen=True)
class Assigner:
    """The means and the accuracy with which equilibria are found."""

    master: Master
    accuracy: Accuracy
    monitor: Monitor
    executor: Executor | None = None

    def within(self, gap: float) -> "Assigner":
        """One that is content with this gap, or with its own if that is wider."""
        return replace(self, accuracy=replace(self.accuracy, gap=max(self.accuracy.gap, gap)))

    def each(
        self, solve: Callable[..., Found], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Found]:
        """`solve(assigner, *task)` in order, on the executor if there is one.

        Tasks are taken only as they are needed, so each can start from an earlier one's result.
        """
        if self.executor is None:
            yield from (solve(self, *task) for task in tasks)
            return
        running = deque[Future[Found]]()
        try:
            for task in tasks:
                job = partial(_elsewhere, solve, self.accuracy, self.monitor.remaining)
                running.append(self.executor.submit(job, *task))
                if len(running) >= IN_FLIGHT:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()

    def decomposition(
        self, supernetwork: Supernetwork, costs: Costs, start: Start | None
    ) -> Decomposition:
        known = None if start is None else supernetwork.adopt(start.supernetwork, start.routes)
        empty = np.nan_to_num(costs.cost(np.zeros(supernetwork.graph.load_count)))
        known = known or supernetwork.first_routes(empty) or in_both_modes(supernetwork, empty)
        return Decomposition(supernetwork.finder, self.master, empty, known)

    def method(
        self,
        dsd: Decomposition,
        problem: Subproblem,
        multipliers: Floats | None = None,
        closer: float = REFERENCE,
        **options: Any,
    ) -> MultiplierMethod:
        """It aims `closer` times below the gap. The options are its other attributes."""
        if multipliers is None:
            multipliers = np.zeros(len(problem.goals))
        target = self.accuracy.tightened(closer)
        return MultiplierMethod(
            dsd, problem, multipliers, target, self.accuracy, self.monitor, **options
        )

    def equilibrium(
        self,
        costs: TravelCosts,
        toll: Floats | None = None,
        start: Start | None = None,
        queues: SideConstraints | None = None,
        *,
        delays: Floats | None = None,
        felt: Costs | None = None,
        closer: float = REFERENCE,
        stage: str = "equilibrium",
        is_near: bool = False,
    ) -> Equilibrium:
        """The flows under these tolls, or none. The caller checks what it gets.

        Args:
            queues: limits that delays enforce, and `delays` an estimate of those.
            felt: other costs for travellers to choose by, in place of the tolled ones.
            is_near: whether the start is the equilibrium under other tolls.
        """
        s = costs.supernetwork
        toll = np.zeros(len(s.toll_points)) if toll is None else toll
        if queues is None:
            queues = SideConstraints.none(s.graph.load_count)
        if (costs.curves or costs.anchor.offsets is not None) and not (start and start.suits(s)):
            start = self.as_given(costs, stage).start
        felt = felt or Tolled(costs, s.toll_points.charge @ toll)
        dsd = self.decomposition(s, felt, start)
        # Travellers keep to simple routes, even where subsidies make a cycle negative.
        dsd.cycles.forbid()
        problem = Subproblem(felt, costs, queues)
        method = self.method(dsd, problem, delays, closer, stage=stage)
        if is_near:
            method.predict()
        if (ending := method.run()) is Ending.GOALS_IN_DOUBT:
            raise QueuesOverflow("the demand cannot pass the capacities in model.queues")
        if len(queues):
            queueing = method.multipliers @ queues.functions.jacobian(dsd.flow)
            costs = replace(costs, queueing=queueing)
        return Equilibrium(costs, toll, dsd.routes, dsd.flow, method.multipliers, self.stop(ending))

    def as_given(self, costs: TravelCosts, stage: str) -> Equilibrium:
        """The flows under today's tolls if the given trips are made as given, and no others."""
        given = GivenTrips.today(costs.supernetwork)
        fixed = costs.as_given(given.supernetwork)
        with self.monitor.overtime():
            found = self.equilibrium(fixed, costs.supernetwork.today, stage=stage)
        # The base stays in memory beside every other equilibrium, so it keeps no spare routes.
        spare = (found.routes.flow == 0) & (fixed.supernetwork.routes is None)
        routes = found.routes.select(~spare)
        return replace(found, costs=costs, routes=given.released(routes))

    def stop(self, ending: Ending) -> Stop | None:
        return None if ending is Ending.CONVERGED else self.monitor.stop_reason(Stop.STALLED)


def _elsewhere(
    solve: Callable[..., Found], accuracy: Accuracy, seconds: float, *task: Any
) -> Found:
    return solve(Assigner(NativeMaster, accuracy, Monitor(seconds)), *task)


def calibrated(
    problem: Problem, assigner: Assigner, start: Start | None
) -> tuple[Problem, Start | None]:
    """The problem with its choices calibrated, and a start for it."""
    costs, today = anchored(problem.flows.costs, assigner)
    s = costs.supernetwork
    if today and not (start and start.suits(s)):
        start = today.start if today.start.suits(s) else assigner.as_given(costs, "start").start
    return problem.calibrated(costs.anchor, today), start


def with_base(problem: Problem, assigner: Assigner, start: Start | None) -> Problem:
    """A calibrated problem with its base, which takes an equilibrium unless it is known."""
    if problem.policy.base:
        return problem
    with assigner.monitor.overtime():
        base = base_equilibrium(problem.flows.costs, assigner, start, problem.queues)
    return replace(problem, policy=replace(problem.policy, base=base))


def base_equilibrium(
    costs: TravelCosts, assigner: Assigner, start: Start | None, queues: SideConstraints | None
) -> Equilibrium:
    """That which the gains under these costs count from. Their `queues` form anew."""
    base, queues = costs.base, costs.anchor.queues if costs.anchor.base else queues
    base = replace(base, queueing=0.0) if queues else base
    found = assigner.equilibrium(base, base.supernetwork.today, start, queues, stage="untolled")
    return found.finished("the base")


def anchored(costs: TravelCosts, assigner: Assigner) -> tuple[TravelCosts, Equilibrium | None]:
    """The costs with their choices calibrated, and the flows of the given trips that did so."""
    if costs.is_anchored:
        return costs, None
    usual = costs.anchor.usual or costs.base
    today = assigner.as_given(replace(usual, anchor=costs.anchor.calibration), "reference")
    if today.stop is Stop.STALLED:
        raise SolverError("the equilibrium that anchors the demand did not converge")
    s, elastic = today.supernetwork, today.supernetwork.travellers.elastic

    def having(**found: Any) -> Equilibrium:
        anchor = replace(today.costs.anchor, **found)
        return replace(today, costs=replace(today.costs, anchor=anchor))

    raised: Any = np.zeros(len(s.pairs), bool)
    if elastic:
        spent = _reference_costs(today, elastic.reference_cost)
        least = s.elasticity / s.demand_curves(spent, spent).scale
        if (raised := np.not_equal(s.thetas(least), s.thetas()).any(axis=0)).any():
            today = having(least_theta=least)
    if s.public_share is not None or (s.travellers.modes and raised.any()):
        today = having(offsets=_mode_offsets(today, raised[s.leg_pair]))
    if s.by_period:
        today = having(offsets=_time_offsets(today))
    if elastic:
        is_logsum = elastic.reference_cost is None and s.entropy is not None
        reference = today.cheapest_trips().least if is_logsum else spent
        today = having(curves=s.demand_curves(reference, spent))
    return costs.anchored_as(today.costs.anchor), today


def _reference_costs(today: Equilibrium, given: Any) -> Floats:
    s = today.supernetwork
    spent = figures.mean_costs(today) if given is None else s.by_pair(given, "reference cost")
    # A cost that was found may be zero, as between adjacent zones. One that was given may not.
    free = (spent == 0) & (given is None and spent.any())
    if (faulty := np.flatnonzero(~(np.isfinite(spent) & (spent > 0) | free))).size:
        pair = s.pair_names()[faulty[0]]
        raise InputError(f"elastic demand needs a positive reference cost for {pair}")
    return spent


def _mode_offsets(today: Equilibrium, raised: Flags) -> Floats:
    """The constants of public transport at which the two modes tie, at today's shares.

    Unless those were observed, only the legs whose θ was `raised` need any.
    """
    s, given = today.supernetwork, GivenTrips.of(today.supernetwork, by_mode=True)
    least = np.full((len(s.legs), 2), np.nan)
    least[given.leg, given.mode] = given.supernetwork.finder.search(today.generalised_cost).least
    offsets = np.nan_to_num(least[:, :1] - least)
    if s.public_share is None:
        return np.ravel(offsets * raised[:, None])
    if (lost := np.isnan(least[:, 1]) & (s.public_share > 0)).any():
        ids, legs = s.network.zones.ids, s.legs[np.flatnonzero(lost)]
        pairs = listing(
            (ids[o], ids[d]) for o, d in zip(legs.origin, legs.destination, strict=True)
        )
        raise InputError(
            f"there are public_trips for {pairs}, but public transport has no service there"
        )
    return offsets.ravel()


def _time_offsets(today: Equilibrium) -> Floats:
    """The constants at which all of a pair's periods cost its mean, at their given shares."""
    s, anchor, own = today.supernetwork, today.costs.anchor, figures.leg_costs(today)
    share = s.legs.trips / s.pairs.trips[s.leg_pair]
    theta = s.thetas(anchor.least_theta)[1][s.leg_pair]
    mean = totals(s.leg_pair, share * own)[s.leg_pair]
    offsets = mean - own - np.log(share) / np.where(theta > 0, theta, 1)
    of_modes = np.zeros(len(np.r_[s.index.modes])) if anchor.offsets is None else anchor.offsets
    return np.append(of_modes, offsets)
