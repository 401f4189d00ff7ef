"""What an equilibrium gives for counts, and the trips that match them near the prior.

    minimise  Σ_i t((y_i - f_i(x))² / R_i) + Σ_k |u_k|² / σ_k² + (jam(x) / JAM)²,   x = Σ_k X_k u_k

Each cell's trips are its prior times a factor that is about exp(x). `regression` describes x, and
chooses σ and R. t is the loss of Student's distribution.
`jam` is the rise in the log of travel time over free-flow time, on all roads.
This is a leader's problem, and the method is that of Levenberg and Marquardt.

Each fifth of the counts is then predicted by the equilibrium of a fit to the others. If a stronger
prior predicts them clearly better, the linearisation has misled, and the fit goes on with that.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit

from tollset.errors import InputError, SolverError
from tollset.network.arrays import Floats, Ints, inner, owners, place_among, selection
from tollset.network.counts import Counts
from tollset.network.paths.routes import Routes
from tollset.network.supernetwork.cases import GivenTrips
from tollset.network.supernetwork.supernetwork import Pairs, Supernetwork
from tollset.notes import Stop
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.counts.regression import USUAL, Effects, Noise, Regression, Response, Trust
from tollset.solvers.entropy.split import free_loads, likeliest, most_likely_split, reported_rows
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import SOLVER_NOISE, Accuracy
from tollset.solvers.runtime import OutOfTime

# A count is allowed to be off by so many standard deviations.
ALLOWED = 3
# No count is held closer than this share, which is how well an equilibrium's flows are known.
EXACT = 1e-3
# The standard deviation of the jam. Many counts can prove one, and a single count cannot.
JAM = 0.3
# The degrees of freedom of the counts' errors. With such tails, a step may bring traffic onto an
# empty road that was counted, which no derivative foresees.
FREEDOM = 8
MOST_STEPS, MOST_TRIALS = 100, 6
# A step that loses is tried again with this many times the damping.
DAMPING = 10
# The prior and the counts are judged anew in so many first steps. Then the objective is fixed.
CHOOSING = 20
# The steps end with a gain that is this share of the objective, which no count could tell apart.
LEAST_GAIN = 2e-3
# No step multiplies a cell by more than e to this power, which keeps it where the model holds.
LONGEST_STEP = 1.0
# Without a limit on the change, no factor exceeds this.
MOST_FACTOR = 1e6
# A block has at most so many counts, and so many derivatives by loads. Both bound the memory.
MOST_IN_BLOCK, MOST_ENTRIES = 1000, 20_000_000
FOLDS = 5
# A stronger prior must predict better by so many standard errors.
CLEARLY = 2


def modelled(counts: Counts, state: Equilibrium, accuracy: Accuracy) -> Floats:
    """A turn that is not listed has no load, and takes its flow from the likeliest routes."""
    s = state.supernetwork
    found = counts.on_loads(s) @ state.flow + counts.preload(s)
    entering, leaving = turn_arcs(counts, s)
    if not entering.nnz:
        return np.asarray(found)
    bushes = most_likely_split(
        state, accuracy, reported_rows(state, SideConstraints.none(len(state.flow)))
    ).bushes
    edges, real = bushes.edges, bushes.arc >= 0

    def at_nodes(values: Floats, node: Ints) -> sparse.csr_array:
        return sparse.csr_array(
            (values[real], (node[real], bushes.arc[real])), (edges.node_count, bushes.arc_count)
        )

    # Where travellers come from does not depend on where they go next.
    came = at_nodes(bushes.share, owners(edges.start)) @ (entering > 0)
    return np.asarray(
        found + (came * (at_nodes(bushes.edge_flows(), edges.tail) @ leaving)).sum(axis=0)
    )


def turn_arcs(counts: Counts, s: Supernetwork) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Arcs × counts: the vehicles on the way into each unlisted turn, and on the way out."""
    entering, leaving = (counts.on_unlisted_turns(s, end).T for end in ("from_link", "to_link"))
    return sparse.csr_array(s.graph.on_arcs(entering)), sparse.csr_array(s.graph.on_arcs(leaving))


def on_turns(counts: Counts, s: Supernetwork, routes: Routes) -> sparse.csr_array:
    """Routes × counts: what a unit of flow adds to those of turns that are not listed."""
    entering, leaving = turn_arcs(counts, s)
    if not entering.nnz:
        return sparse.csr_array((len(routes), len(counts.matched)))
    route = owners(routes.start)
    step = np.flatnonzero(route[1:] == route[:-1])
    turning = (entering > 0)[routes.arcs[step].astype(int)] * leaving[
        routes.arcs[step + 1].astype(int)
    ]
    return sparse.csr_array(selection(route[step], len(routes)).T @ turning)


def contradictions(counts: Counts, s: Supernetwork) -> list[tuple[Ints, float]]:
    """Each group of counts that no traffic can match, with the vehicles by which they disagree.

        minimise Σ e_i / w_i  subject to  |C x - y| <= w + e,  x >= 0,  N x = 0

    x are the arcs' flows, N conserves them wherever no trip starts or ends, and w is what each
    count may be off by. The counts with a multiplier are those that cannot all be right.
    """
    error = np.sqrt(noise_of(counts, s).variance(np.exp(USUAL[-1])))
    graph, rows = s.graph, counts.on_loads(s)
    judged = np.flatnonzero(np.diff(rows.indptr))
    if not len(judged):
        return []
    on_arcs = sparse.csr_array(graph.on_arcs(rows[judged].T))[: graph.road_count].T.tocsr()
    value, width = (counts.values - counts.preload(s))[judged], ALLOWED * error[judged]
    inside = np.setdiff1d(
        np.arange(graph.node_count), np.append(graph.source_node, graph.exit_node)
    )
    ends = (selection(end.astype(int), graph.node_count) for end in (graph.head, graph.tail))
    balance = sparse.csr_array((next(ends) - next(ends)).T)[inside]
    slack = -sparse.eye_array(len(judged))
    count, zero = len(judged), np.zeros(len(inside))
    cost = np.append(np.zeros(graph.road_count), 1 / width)
    matrix = sparse.block_array([[on_arcs, slack], [-on_arcs, slack], [balance, None]])
    least = np.append(np.full(2 * count, -np.inf), zero)
    most = np.concatenate([value + width, width - value, zero])
    found = linear_program(cost, matrix, least, most, 0, np.inf)
    if found.x is None or not found.is_optimal:
        raise SolverError(
            f"the counts could not be checked against each other: {found.status.name}"
        )
    over, under, of_nodes = np.split(found.duals, [count, 2 * count])
    weight = over - under
    named, nodes = (
        np.flatnonzero(abs(own) * width.min() > SOLVER_NOISE) for own in (weight, of_nodes)
    )
    touching = abs(sparse.vstack([on_arcs[named], balance[nodes]]))
    group = connected_components(touching @ touching.T, directed=False)[1][: len(named)]
    groups = (named[group == number] for number in np.unique(group))
    missed = (k for k in groups if found.x[graph.road_count :][k].any())
    return [(judged[k], abs(inner(weight[k], value[k])) / abs(weight[k]).max()) for k in missed]


def noise_of(counts: Counts, s: Supernetwork) -> Noise:
    """Beyond its share, a count is off by as much as makes a GEH of 1, and by a vehicle at least.

    The hourly flow on any road has a Lomax density. A count that is said to be exact is believed.
    """
    value, hours = counts.values, counts.hours(s)
    stated, least = np.array([c.error for c in counts.matched]), EXACT * (value + 1)
    typical = hours * (np.median(value / hours) + 1)
    fixed = np.where(stated > 0, np.maximum(stated, least) ** 2, value * hours + 1)
    if_miscoded = np.where(stated <= least, 0, typical / (typical + value) ** 2)
    return Noise(fixed, np.where(stated > 0, 0, value), if_miscoded)


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that are fitted. A period or class has its own only if a count names one.

    Elsewhere the counts could not tell them apart, so they keep their mix.
    """

    by_period: bool
    by_class: bool

    def keys(self, s: Supernetwork, pairs: Pairs) -> Ints:
        names = s.travellers.class_names
        layer = np.array([names.index(c.name) for c in s.travellers.classes] or [0])[pairs.layer]
        own = replace(pairs, period=pairs.period * self.by_period, layer=layer * self.by_class)
        return own.keys(len(s.network.zones.ids))


@dataclass(frozen=True, eq=False)
class Fit:
    """A `factor` for each cell with these `keys`. `stop` says why it is unfinished, if it is.

    Attributes:
        set_aside: the counts that are more likely miscoded than not.
        held_out: each count's flow in a fit that did not see it.
    """

    cells: Cells
    keys: Ints
    factor: Floats
    set_aside: Ints
    held_out: Floats
    stop: Stop | None

    def of(self, s: Supernetwork, pairs: Pairs) -> Floats:
        return np.append(self.factor, 1)[place_among(self.keys, self.cells.keys(s, pairs))]


def fit_demand(
    problem: Problem, counts: Counts, most_change: float | None, assigner: Assigner
) -> Fit:
    fitter = _Fitter(problem, counts, assigner)
    unseen = fitter.prior.misfit[:-1]
    try:
        # Which counts are sound does not depend on how far the trips may change.
        is_settled = fitter.descend(CHOOSING)
        if most_change is not None:
            fitter.limits, fitter.at = (max(1 - most_change, 0), 1 + most_change), fitter.prior
            is_settled = fitter.descend()
        unseen = fitter.unseen(fitter.trust)
        while fitter.is_clearly_less(fitter.unseen(stronger := fitter.trust.stronger()), unseen):
            fitter.trust = stronger
            is_settled, unseen = fitter.descend(), fitter.unseen(stronger)
        stop = None if is_settled else Stop.STALLED
    except OutOfTime:
        stop = assigner.monitor.stop_reason(Stop.TIME_LIMIT)
    # The weights have changed on the way, so the steps alone do not ensure a gain.
    best = min(fitter.prior, fitter.at, key=fitter.value)
    change = MOST_FACTOR if most_change is None else most_change
    factor = best.factor.clip(1 - change, 1 + change)
    set_aside = np.flatnonzero(fitter.trust.log_odds > 0)
    return Fit(fitter.cells, fitter.keys, factor, set_aside, counts.values - unseen, stop)


class _Point(NamedTuple):
    """The `misfit` of each count is followed by that of the jam."""

    effects: list[Floats]
    factor: Floats
    state: Equilibrium
    misfit: Floats


class _Fitter:
    def __init__(self, problem: Problem, counts: Counts, assigner: Assigner) -> None:
        given = GivenTrips.today(problem.supernetwork)
        self._s = s = given.supernetwork
        self._costs, self._today = problem.flows.costs.as_given(s), problem.supernetwork.today
        self._queues, self._counts, self._assigner = problem.queues, counts, assigner
        self._rows, self._noise = counts.on_loads(s), noise_of(counts, s)
        self._order = counts.in_order(s.network)
        size = min(MOST_IN_BLOCK, MOST_ENTRIES // len(s.index) + 1)
        with_jam = np.append(self._order, len(self._order))
        self._blocks = np.array_split(with_jam, -(-len(self._order) // size))
        periods, classes = zip(*((c.period, c.user_class) for c in counts.matched), strict=True)
        self.cells = Cells(any(periods), any(classes))
        # Public trips that were observed are no part of the prior.
        driven = np.flatnonzero(given.mode == 0)
        if not len(driven):
            raise InputError("there are no trips to fit")
        self.keys, first, cell = np.unique(self.cells.keys(s, s.pairs[driven]), True, True)
        self._cell_of = selection(driven, len(s.pairs)).T @ selection(cell, len(first))
        with assigner.monitor.overtime():
            state, pairs = self._equilibrium(np.ones(len(first)), None), s.pairs[driven[first]]
        kind = np.unique(self.keys // len(s.network.zones.ids) ** 2, return_inverse=True)[1]
        cost = state.routes.costs(state.costs.travel_cost(state.flow))[state.routes.basic()]
        self._effects = Effects.of(kind, pairs.origin, pairs.destination, cost[driven[first]])
        self._usual_congestion, self.limits = _congestion(state)[0], (0.0, MOST_FACTOR)
        none = [np.zeros(part.shape[1]) for part in self._effects.parts]
        self.at = self.prior = _Point(none, np.ones(len(first)), state, self._misfit(state))
        self.trust = Trust.usual(len(with_jam))

    def descend(self, choosing: int = 0) -> bool:
        """Whether the steps came to rest. In the first few, the counts are judged anew."""
        self._damping = 1.0
        for number in range(MOST_STEPS):
            self._assigner.monitor.require_time()
            self._regression = self._linearised(at := self.at)
            self._from_prior = at.misfit + self._regression.response.times(
                self._effects.logs(at.effects)
            )
            if number < choosing:
                noise = self._noise_at(at)
                self.trust = self._regression.judged(self._from_prior, noise, self.trust, number)
            self.at = self._step()
            self._assigner.monitor.record("fit", upper_bound=(value := self.value(self.at)))
            # The first judgement rests on a strength that miscoded counts have helped to choose.
            is_judged = not choosing or (number and not self.trust.is_provisional)
            if is_judged and self.value(at) - value <= LEAST_GAIN * value:
                return True
        return False

    def unseen(self, trust: Trust) -> Floats:
        """Each count's misfit in the equilibrium of a step that leaves out its fold."""
        misfit = self.prior.misfit[:-1].copy()
        # A lone count leaves nothing to fit.
        for first in range(min(FOLDS, len(misfit)) if len(misfit) > 1 else 0):
            fold, variance = self._order[first::FOLDS], trust.variance(self._noise_at(self.at))
            variance[fold] = np.inf
            aim = self._regression.aim(self._from_prior, variance, trust.strength)
            misfit[fold] = self._point(aim).misfit[fold]
            self._assigner.monitor.record("held-out counts")
        return misfit

    def is_clearly_less(self, misfit: Floats, other: Floats) -> bool:
        """By a paired test of Cauchy's loss, which a few wild counts cannot sway."""
        variance = self.trust.variance(self._noise_at(self.at))[:-1]
        gain = np.log((variance + other**2) / (variance + misfit**2))
        return bool(gain.sum() > CLEARLY * max(inner(gain, gain) ** 0.5, 1))

    def value(self, at: _Point) -> float:
        sizes = np.array([inner(effect, effect) for effect in at.effects])
        distance = inner(sizes, 1 / self.trust.strength.variances)
        squares = at.misfit**2 / self.trust.variance(self._noise_at(at))
        return float(
            (FREEDOM + 1) * np.log1p(squares[:-1] / FREEDOM).sum() + squares[-1] + distance
        )

    def _noise_at(self, at: _Point) -> Noise:
        """With the jam as one more count, which hardly matters where roads have become freer."""
        of_jam = JAM**2 if at.misfit[-1] < 0 else MOST_FACTOR
        fixed, *others = astuple(self._noise)
        return Noise(np.append(fixed, of_jam), *(np.append(values, 0) for values in others))

    def _factors(self, effects: Sequence[Floats]) -> tuple[Floats, Floats]:
        """A logistic curve between the limits that starts out like exp; and its log's slope."""
        low, high = self.limits
        rate = (high - low) / ((1 - low) * (high - 1))
        share = expit(rate * self._effects.logs(effects) + logit((1 - low) / (high - low)))
        factor = np.maximum(low + (high - low) * share, 1 / MOST_FACTOR)
        return factor, (high - low) * rate * share * (1 - share) / factor

    def _step(self) -> _Point:
        """The damping pulls the effects to where they are, as the prior pulls them to 0."""
        at, variance = self.at, self.trust.variance(self._noise_at(self.at))
        variance[:-1] = (FREEDOM * variance + at.misfit**2)[:-1] / (FREEDOM + 1)
        for _ in range(MOST_TRIALS):
            misfit = at.misfit + (self._from_prior - at.misfit) / self._damping
            aim = self._regression.aim(misfit, variance * self._damping, self.trust.strength)
            step = [new - old / self._damping for new, old in zip(aim, at.effects, strict=True)]
            longest = abs(self._effects.logs(step) * self._factors(at.effects)[1]).max()
            length = LONGEST_STEP / max(longest, LONGEST_STEP)
            effects = [old + length * change for old, change in zip(at.effects, step, strict=True)]
            gain = self.value(at) - self.value(trial := self._point(effects))
            if gain > -LEAST_GAIN * self.value(at):
                self._damping = max(self._damping / DAMPING**0.5, 1)
                return trial if gain > 0 else at
            self._damping *= DAMPING
        return at

    def _linearised(self, at: _Point) -> Regression:
        state, counts, routes = at.state, self._counts, at.state.routes
        turning = on_turns(counts, self._s, routes)
        turns = np.unique(turning.indices)
        # Those who reroute are taken to turn as the others on their link do.
        approach = counts.on_unlisted_turns(self._s, "from_link")
        share = (routes.flow @ turning) / np.maximum(approach @ state.flow, np.finfo(float).tiny)
        of_jam = sparse.csr_array(_congestion(state)[1][None])
        rerouted = sparse.vstack([self._rows + sparse.diags_array(share) @ approach, of_jam], "csr")
        on_turn = selection(turns, rerouted.shape[0]).T
        direct = sparse.hstack([sparse.vstack([self._rows, of_jam]), on_turn], "csr")
        by_cell = self._cell_of.T @ selection(routes.pair, routes.graph.pair_count, routes.flow).T
        by_cell = sparse.diags_array(self._factors(at.effects)[1]) @ by_cell
        loading = sparse.csr_array(by_cell @ sparse.hstack([routes.incidence(), turning[:, turns]]))
        response = Response(state, self._queues, loading, direct, rerouted)
        return Regression(response, self._effects, self._blocks, self._assigner.monitor)

    def _point(self, effects: list[Floats]) -> _Point:
        state = self._equilibrium(factor := self._factors(effects)[0], self.at.state.start)
        self._assigner.monitor.require_time()
        return _Point(effects, factor, state, self._misfit(state))

    def _misfit(self, state: Equilibrium) -> Floats:
        flow = modelled(self._counts, state, self._assigner.accuracy)
        return np.append(self._counts.values - flow, self._usual_congestion - _congestion(state)[0])

    def _equilibrium(self, factor: Floats, near: Start | None) -> Equilibrium:
        s, assigner = self._s, self._assigner
        pairs = replace(s.pairs, trips=s.pairs.trips * (1 + self._cell_of @ (factor - 1)))
        graph = replace(s.graph, demand=pairs.loads)
        s = replace(s, pairs=pairs, graph=graph, routes=s.routes and replace(s.routes, graph=graph))
        near = near and Start(s, replace(near.routes, graph=graph))
        with assigner.monitor.muted():
            costs = replace(self._costs, supernetwork=s)
            state = assigner.equilibrium(costs, self._today, near, self._queues, closer=JUST_INSIDE)
            if state.stop is Stop.STALLED:
                raise SolverError("an equilibrium of the fit did not converge")
            counted = np.asarray(abs(self._rows).sum(axis=0) > 0)
            free = free_loads(state, counted)
            return likeliest(state, assigner, free) if (free & counted).any() else state


def _congestion(state: Equilibrium) -> tuple[float, Floats]:
    """The log of the links' cost over what it is on empty roads, and its derivatives by loads."""
    s, slopes = state.supernetwork, np.zeros(len(state.flow))
    flow = state.flow[s.index.links]
    cost, free_cost = s.roads.cost(flow), s.roads.cost(0 * flow)
    total, free = inner(flow, cost), inner(flow, free_cost)
    if min(total, free) <= 0:
        return 0.0, slopes
    slopes[s.index.links] = (cost + flow * s.roads.delay.slope(flow)) / total - free_cost / free
    return float(np.log(total / free)), slopes
