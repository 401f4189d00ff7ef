"""What an equilibrium gives for counts, and the trips that match them near the prior.

    minimise  Σ_i (y_i - f_i(x))² / R_i + Σ_k |u_k|² / σ_k²,   x = Σ_k X_k u_k

Each cell's trips are its prior times a factor that is about exp(x), with x as described below.
This is a leader's problem, and the method is that of Gauss and Newton with halved steps. A trip
more adds to the counts on its own route, and makes others change theirs. One adjoint solve for each
count gives both.

Some counts no traffic can match, since vehicles neither appear nor vanish between zones:

    minimise Σ e_i / w_i  subject to  |C x - y| <= w + e,  x >= 0,  N x = 0

x are the arcs' flows, N conserves them wherever no trip starts or ends, and w is what each count
may be off by. The counts with a multiplier are those that cannot all be right.

The log of each cell's error is a sum of independent normal effects: one for all trips, and one each
for the cell's period and class, its length, its origin, its destination and the cell itself. With J
the derivatives of the counts by those logs and R the counts' own variances, the counts then have
the covariance K = Σ_k σ_k² J X_k X_kᵀ Jᵀ + R. The σ_k and R are those that best predict each count
from all the others, which has a closed form (Rasmussen and Williams 2006, section 5.4.2).
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve
from scipy.optimize import minimize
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
from tollset.solvers.entropy.split import free_loads, likeliest, most_likely_split, reported_rows
from tollset.solvers.equilibrium.assignment import JUST_INSIDE, Assigner
from tollset.solvers.equilibrium.sensitivity import sensitivity_at
from tollset.solvers.problem.compilation import Problem
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium, Start
from tollset.solvers.problem.tolerances import SOLVER_NOISE, Accuracy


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


# A count is allowed to be off by so many standard deviations.
ALLOWED = 3
# The standard deviation of the effects on all trips, and on those of a period or class.
LEVEL = 0.3
# What is expected of the effects of zones, of those of cells and of a count's error as a share of
# it; and the least and the most of each. A few counts cannot tell, and then the first decides.
USUAL, LEAST, MOST = np.log([[0.2, 0.2, 0.03], [0.01, 0.01, 0.005], [2, 2, 0.08]])
# So many cells' derivatives are held at once.
CHUNK = 8192
MOST_STEPS, MOST_HALVINGS = 25, 4
# The strength of the prior is chosen anew in so many first steps. After those the objective is
# fixed.
CHOOSING = 5
# The steps end with a gain that is this share of the objective, which no count could tell apart.
LEAST_GAIN = 2e-3
# No step multiplies a cell by more than e to this power, which keeps it where the model holds.
LONGEST_STEP = 1.0
# Without a limit on the change, no factor exceeds this.
MOST_FACTOR = 1e6
# The derivatives are held as a dense matrix of so many counts times loads at most.
MOST_ENTRIES = 400_000_000


def contradictions(counts: Counts, s: Supernetwork, error: Floats) -> list[tuple[Ints, float]]:
    """Each group of such counts, with the vehicles by which they disagree."""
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
    found = linear_program(
        np.append(np.zeros(graph.road_count), 1 / width),
        sparse.block_array([[on_arcs, slack], [-on_arcs, slack], [balance, None]]),
        np.append(np.full(2 * count, -np.inf), zero),
        np.concatenate([value + width, width - value, zero]),
        0,
        np.inf,
    )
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
    return [
        (judged[own], abs(inner(weight[own], value[own])) / abs(weight[own]).max())
        for own in groups
        if found.x[graph.road_count :][own].any()
    ]


@dataclass(frozen=True, eq=False)
class Effects:
    """Cells × effects: those of the `levels`, and those that go with the `zones`."""

    levels: sparse.csr_array
    zones: sparse.csr_array

    @classmethod
    def of(cls, kind: Ints, origin: Ints, destination: Ints, cost: Floats) -> "Effects":
        everyone, kinds, starts, ends = (
            selection(own, own.max() + 1) for own in (0 * kind, kind, origin, destination)
        )
        length = np.log(cost + cost.mean() / 10) if cost.any() else cost
        length = (length - length.mean()) / (2 * length.std() or 1)
        return cls(
            sparse.hstack([everyone, *[kinds] * bool(kind.any())], format="csr"),
            sparse.hstack([starts, ends, sparse.csr_array(length[:, None])], format="csr"),
        )

    @cached_property
    def parts(self) -> list[sparse.csr_array]:
        return [self.levels, self.zones, sparse.eye_array(self.levels.shape[0], format="csr")]

    def logs(self, effects: Sequence[Floats]) -> Floats:
        return np.asarray(sum(part @ own for part, own in zip(self.parts, effects, strict=True)))


@dataclass(frozen=True, eq=False)
class Linearised:
    """J = `by_loads` @ `loading`ᵀ, with a row of that for each cell. J itself is too large."""

    by_loads: Floats
    loading: sparse.csr_array

    def times(self, logs: Floats) -> Floats:
        return np.asarray(self.by_loads @ (logs @ self.loading))

    def back(self, weights: Floats) -> Floats:
        return np.asarray(self.loading @ (weights @ self.by_loads))

    def covariances(self, effects: Effects) -> list[Floats]:
        """J X Xᵀ Jᵀ for each part."""
        columns, found = np.ascontiguousarray(self.by_loads.T), []
        for part in effects.parts:
            rows = sparse.csr_array(part.T @ self.loading)
            total = np.zeros((len(self.by_loads),) * 2)
            if rows.shape[0] > rows.shape[1] and rows.shape[1] <= CHUNK:
                total = self.by_loads @ ((rows.T @ rows) @ columns)
            else:
                for first in range(0, rows.shape[0], CHUNK):
                    own = rows[first : first + CHUNK] @ columns
                    total += own.T @ own
            found.append(total)
        return found


@dataclass(frozen=True, eq=False)
class Noise:
    """A count's variance is `fixed`, and a share of `value` squared."""

    fixed: Floats
    value: Floats

    def variance(self, share: float) -> Floats:
        return self.fixed + (share * self.value) ** 2


@dataclass(frozen=True)
class Strength:
    """Standard deviations: of the effects of zones and of cells, and of a count over its value."""

    zones: float
    cells: float
    counts: float

    @property
    def variances(self) -> tuple[float, float, float]:
        return LEVEL**2, self.zones**2, self.cells**2

    def covariance(self, parts: Sequence[Floats], noise: Noise) -> Floats:
        own = sum(variance * part for variance, part in zip(self.variances, parts, strict=True))
        return np.asarray(own + np.diag(noise.variance(self.counts)))

    @classmethod
    def held_out(
        cls, parts: Sequence[Floats], noise: Noise, misfit: Floats, near: "Strength | None"
    ) -> "tuple[Strength, bool]":
        """That under which each misfit is likeliest, given the others; and whether it was found."""

        def surprise(logs: Floats) -> tuple[float, Floats]:
            own = cls(*np.exp(logs))
            inverse = np.linalg.inv(own.covariance(parts, noise))
            weight, precision = inverse @ misfit, inverse.diagonal()
            error = weight / precision
            value = (
                inner(weight, error) - np.log(precision).sum() + inner(logs - USUAL, logs - USUAL)
            )
            by_covariance = (inverse * (error**2 + 1 / precision)) @ inverse - 2 * np.outer(
                inverse @ error, weight
            )
            slopes = [
                own.zones**2 * (by_covariance * parts[1]).sum(),
                own.cells**2 * (by_covariance * parts[2]).sum(),
                own.counts**2 * inner(by_covariance.diagonal(), noise.value**2),
            ]
            return value / 2, np.array(slopes) + logs - USUAL

        start = USUAL if near is None else np.log(astuple(near))
        bounds = list(zip(LEAST, MOST, strict=True))
        found = minimize(
            surprise, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 0.05}
        )
        return cls(*np.exp(found.x).tolist()), bool(found.success)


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
    """A `factor` for each cell with these `keys`. `stop` says why it is unfinished, if it is."""

    cells: Cells
    keys: Ints
    factor: Floats
    strength: Strength
    contradictions: list[tuple[Ints, float]]
    stop: Stop | None

    def of(self, s: Supernetwork, pairs: Pairs) -> Floats:
        return np.append(self.factor, 1)[place_among(self.keys, self.cells.keys(s, pairs))]


class _Point(NamedTuple):
    effects: list[Floats]
    state: Equilibrium
    misfit: Floats


def fit_demand(
    problem: Problem, counts: Counts, most_change: float | None, assigner: Assigner
) -> Fit:
    fitter = _Fitter(problem, counts, most_change, assigner)
    at, strength, is_settled, stop = fitter.prior, None, False, None
    for number in range(MOST_STEPS):
        linear = fitter.linearised(at)
        parts = linear.covariances(fitter.effects)
        misfit = at.misfit + linear.times(fitter.effects.logs(at.effects))
        if strength is None or number < CHOOSING or not is_settled:
            strength, is_settled = Strength.held_out(parts, fitter.noise, misfit, strength)
        by_cells = linear.back(solve(strength.covariance(parts, fitter.noise), misfit))
        aim = [
            variance * (by_cells @ part)
            for variance, part in zip(strength.variances, fitter.effects.parts, strict=True)
        ]
        before, at = fitter.value(at, strength), fitter.towards(at, aim, strength)
        assigner.monitor.record("fit", upper_bound=(value := fitter.value(at, strength)))
        if not assigner.monitor.remaining:
            stop = assigner.monitor.stop_reason()
        if stop or (is_settled and before - value <= LEAST_GAIN * value):
            break
    stop = stop or (None if is_settled else Stop.STALLED)
    assert strength is not None
    return Fit(
        fitter.cells,
        fitter.keys,
        fitter.factors(at.effects)[0],
        strength,
        fitter.contradictions,
        stop,
    )


class _Fitter:
    def __init__(
        self, problem: Problem, counts: Counts, most_change: float | None, assigner: Assigner
    ) -> None:
        given = GivenTrips.today(problem.flows.costs.supernetwork)
        self._s = s = given.supernetwork
        self._costs = problem.flows.costs.as_given(s)
        self._queues, self._counts, self._assigner = problem.queues, counts, assigner
        self._limits = (
            (0, MOST_FACTOR) if most_change is None else (max(1 - most_change, 0), 1 + most_change)
        )
        self._rows = counts.on_loads(s)
        if np.prod(self._rows.shape) > MOST_ENTRIES:
            raise InputError(
                f"a fit takes at most {MOST_ENTRIES // len(s.index):,} counts in a study of this "
                "size"
            )
        self.cells = Cells(
            any(c.period for c in counts.matched), any(c.user_class for c in counts.matched)
        )
        # Public trips that were observed are no part of the prior.
        own = np.flatnonzero(given.mode == 0)
        if not len(own):
            raise InputError("there are no trips to fit")
        self.keys, first, cell = np.unique(self.cells.keys(s, s.pairs[own]), True, True)
        self._cell_of = sparse.csr_array(
            selection(own, len(s.pairs)).T @ selection(cell, len(first))
        )
        state, pairs = self._equilibrium(np.ones(len(first)), None), s.pairs[own[first]]
        kind = np.unique(self.keys // len(s.network.zones.ids) ** 2, return_inverse=True)[1]
        cost = state.routes.costs(state.costs.travel_cost(state.flow))[state.routes.basic()]
        self.effects = Effects.of(kind, pairs.origin, pairs.destination, cost[own[first]])
        self.prior = self._point([np.zeros(part.shape[1]) for part in self.effects.parts], state)
        # Beyond its share, a count is off by as much as makes a GEH of 1, and by a vehicle at
        # least.
        value, stated = counts.values, np.array([c.error for c in counts.matched])
        noise = Noise(
            np.where(stated > 0, stated**2, value * counts.hours(s) + 1), value * ~(stated > 0)
        )
        self.contradictions = contradictions(counts, s, np.sqrt(noise.variance(np.exp(USUAL[-1]))))
        for group, amount in self.contradictions:
            noise.fixed[group] += amount**2
        self.noise = noise

    def factors(self, effects: Sequence[Floats]) -> tuple[Floats, Floats]:
        """A logistic curve between the limits that starts out like exp; and its log's slope."""
        low, high = self._limits
        rate = (high - low) / ((1 - low) * (high - 1))
        share = expit(rate * self.effects.logs(effects) + logit((1 - low) / (high - low)))
        factor = np.maximum(low + (high - low) * share, 1 / MOST_FACTOR)
        return factor, (high - low) * rate * share * (1 - share) / factor

    def value(self, at: _Point, strength: Strength) -> float:
        near = sum(
            inner(u, u) / variance
            for u, variance in zip(at.effects, strength.variances, strict=True)
        )
        return inner(at.misfit, at.misfit / self.noise.variance(strength.counts)) + near

    def towards(self, at: _Point, aim: Sequence[Floats], strength: Strength) -> _Point:
        step = [new - old for new, old in zip(aim, at.effects, strict=True)]
        longest = abs(self.effects.logs(step) * self.factors(at.effects)[1]).max()
        for length in LONGEST_STEP / max(longest, LONGEST_STEP) / 2 ** np.arange(MOST_HALVINGS):
            effects = [old + length * own for old, own in zip(at.effects, step, strict=True)]
            state = self._equilibrium(self.factors(effects)[0], at.state.start)
            if self.value(trial := self._point(effects, state), strength) < self.value(
                at, strength
            ):
                return trial
        return at

    def linearised(self, at: _Point) -> Linearised:
        state, counts, routes = at.state, self._counts, at.state.routes
        turning = on_turns(counts, self._s, routes)
        # Those who reroute are taken to turn as the others on their link do.
        approach = counts.on_unlisted_turns(self._s, "from_link")
        share = (routes.flow @ turning) / np.maximum(approach @ state.flow, np.finfo(float).tiny)
        rows = (self._rows + sparse.diags_array(share) @ approach).toarray()
        jacobian, sensitivity = sensitivity_at(state, self._queues)
        by_costs = sensitivity.by_costs(
            rows, np.zeros((len(rows), sensitivity.queue_count)), roughly=True
        )
        by_cell = self._cell_of.T @ (selection(routes.pair, routes.graph.pair_count, routes.flow)).T
        by_cell = sparse.diags_array(self.factors(at.effects)[1]) @ by_cell
        by_loads = self._rows + by_costs @ jacobian
        felt, turns = np.flatnonzero(abs(by_loads).max(axis=0)), np.unique(turning.indices)
        return Linearised(
            np.hstack([by_loads[:, felt], np.eye(len(rows))[:, turns]]),
            sparse.csr_array(
                by_cell @ sparse.hstack([routes.incidence()[:, felt], turning[:, turns]])
            ),
        )

    def _point(self, effects: list[Floats], state: Equilibrium) -> _Point:
        flow = modelled(self._counts, state, self._assigner.accuracy)
        return _Point(effects, state, self._counts.values - flow)

    def _equilibrium(self, factor: Floats, near: Start | None) -> Equilibrium:
        s = self._s
        pairs = replace(s.pairs, trips=s.pairs.trips * (1 + self._cell_of @ (factor - 1)))
        graph = replace(s.graph, demand=pairs.loads)
        s = replace(s, pairs=pairs, graph=graph, routes=s.routes and replace(s.routes, graph=graph))
        near = near and Start(s, replace(near.routes, graph=graph))
        with self._assigner.monitor.muted(), self._assigner.monitor.overtime():
            costs = replace(self._costs, supernetwork=s)
            state = self._assigner.equilibrium(
                costs, s.today, near, self._queues, closer=JUST_INSIDE
            )
            if state.stop is Stop.STALLED:
                raise SolverError("an equilibrium of the fit did not converge")
            counted = np.asarray(abs(self._rows).sum(axis=0) > 0)
            free = free_loads(state, counted)
            return likeliest(state, self._assigner, free) if (free & counted).any() else state
