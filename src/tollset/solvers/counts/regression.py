"""The linearised fit: how far to trust the prior and each count, and the trips that follow.

The log of each cell's error is a sum of independent normal effects: one for all trips, and one each
for the cell's period and class, its length, its origin, its destination and the cell itself. With J
the derivatives of the counts by those logs and R the counts' own variances, the counts have the
covariance K = Σ_k σ_k² J X_k X_kᵀ Jᵀ + R. The σ_k and R are those that best predict each count from
the others, which has a closed form (Rasmussen and Williams 2006, section 5.4.2).

A count is either that, or miscoded and then a count of any road (Box and Tiao 1968). Its prediction
from the others gives the odds. Its variance grows by the odds times that prediction's, so that it
pulls the fit only as far as it is likely to be right.

K is too large to hold. Its diagonal blocks judge the counts, and precondition conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, logit

from tollset.network.arrays import Floats, Ints, inner, selection
from tollset.solvers.equilibrium.sensitivity import sensitivity_at
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium
from tollset.solvers.problem.tolerances import ROUNDING
from tollset.solvers.runtime import Monitor

# The standard deviation of the effects on all trips, and on those of a period or class.
LEVEL = 0.3
# What is expected of the effects of zones, of those of cells and of a count's error as a share of
# it; and the least and the most of each. A few counts cannot tell, and then the first decides.
USUAL, LEAST, MOST = np.log([[0.2, 0.2, 0.03], [0.01, 0.01, 0.005], [2.0, 2.0, 0.1]])
# The standard deviations of those three logs. Counters vary less than priors do.
UNSURE = np.array([1, 1, 0.5])
# A trip reroutes only until its route is empty, so no cost is taken as flatter than to rise by this
# share of itself at a mean flow. The derivatives then hold over a whole step.
FLATTEST = 0.01
# The share of miscoded counts is learnt, between these.
FEWEST_MISCODED, MOST_MISCODED = 0.01, 0.2
# The counts are judged so many times running, since a miscoded one first taints its neighbours.
JUDGINGS = 4
# At the log of these odds a count has no say left, or all of it.
CERTAIN = np.log(1e4)
# So many cells' derivatives are held at once.
CHUNK = 8192
# A step is damped until it gains, so it need not be more exact than this.
STEP_ERROR, MOST_ITERATIONS = 1e-3, 300


@dataclass(frozen=True, eq=False)
class Effects:
    """Cells × effects: those of the `levels`, and those that go with the `zones`."""

    levels: sparse.csr_array
    zones: sparse.csr_array

    @classmethod
    def of(cls, kind: Ints, origin: Ints, destination: Ints, cost: Floats) -> "Effects":
        labels = 0 * kind, kind, origin, destination
        everyone, kinds, starts, ends = (selection(label, label.max() + 1) for label in labels)
        length = np.log(cost + cost.mean() / 10) if cost.any() else cost
        length = (length - length.mean()) / (2 * length.std() or 1)
        levels = sparse.hstack([everyone, kinds] if kind.any() else [everyone], format="csr")
        by_length = sparse.csr_array(length[:, None])
        return cls(levels, sparse.hstack([starts, ends, by_length], format="csr"))

    @cached_property
    def parts(self) -> list[sparse.csr_array]:
        return [self.levels, self.zones, sparse.eye_array(self.levels.shape[0], format="csr")]

    def logs(self, effects: Sequence[Floats]) -> Floats:
        return np.asarray(sum(part @ own for part, own in zip(self.parts, effects, strict=True)))


@dataclass(frozen=True)
class Strength:
    """Standard deviations: of the effects of zones and of cells, and of a count over its value."""

    zones: float
    cells: float
    counts: float

    @property
    def variances(self) -> Floats:
        return np.square([LEVEL, self.zones, self.cells])

    @classmethod
    def likeliest(
        cls,
        parts: Floats,
        noise: "Noise",
        misfit: Floats,
        near: "Strength",
        most: float,
        monitor: Monitor,
    ) -> "Strength":
        """That under which each misfit is likeliest, given the others. `most` limits `counts`."""

        def surprise(logs: Floats) -> tuple[float, Floats]:
            monitor.require_time()
            trial, unusual = cls(*np.exp(logs)), (logs - USUAL) / UNSURE
            inverse = _inverse(parts, trial, noise.variance(trial.counts))
            weight, precision = inverse @ misfit, inverse.diagonal()
            error = weight / precision
            value = inner(weight, error) - np.log(precision).sum() + inner(unusual, unusual)
            by_covariance = (inverse * (error**2 + 1 / precision)) @ inverse
            by_covariance -= 2 * np.outer(inverse @ error, weight)
            by_noise = inner(by_covariance.diagonal(), noise.value**2)
            by_variances = np.append(np.tensordot(parts[1:], by_covariance), by_noise)
            return value / 2, np.exp(2 * logs) * by_variances + unusual / UNSURE

        start, bounds = (
            np.log(astuple(near)),
            list(zip(LEAST, [*MOST[:2], np.log(most)], strict=True)),
        )
        found = minimize(surprise, start, jac=True, bounds=bounds, options={"gtol": 0.05})
        return cls(*np.exp(found.x).tolist())


def _inverse(parts: Floats, strength: Strength, variance: Floats) -> Floats:
    covariance = np.tensordot(strength.variances, parts, 1) + np.diag(variance)
    return np.asarray(np.linalg.inv(covariance))


@dataclass(frozen=True, eq=False)
class Noise:
    """A sound count's variance is `fixed`, and a share of `value` squared.

    `if_miscoded` is the density of a miscoded count at this one's value, and 0 if it cannot be one.
    """

    fixed: Floats
    value: Floats
    if_miscoded: Floats

    def __getitem__(self, rows: Ints) -> "Noise":
        return Noise(self.fixed[rows], self.value[rows], self.if_miscoded[rows])

    def variance(self, share: float) -> Floats:
        return self.fixed + (share * self.value) ** 2


@dataclass(frozen=True, eq=False)
class Trust:
    """With the `log_odds` that each count is miscoded, and the variance that this `doubt` adds."""

    strength: Strength
    log_odds: Floats
    doubt: Floats

    @classmethod
    def usual(cls, count: int) -> "Trust":
        return cls(Strength(*np.exp(USUAL)), np.full(count, np.nan), np.zeros(count))

    @property
    def is_provisional(self) -> bool:
        """Whether the counts are taken as rougher than sound ones can be."""
        return bool(np.log(self.strength.counts) > MOST[-1] + ROUNDING)

    def variance(self, noise: Noise) -> Floats:
        return noise.variance(self.strength.counts) + self.doubt

    def stronger(self) -> "Trust":
        zones, cells, counts = astuple(self.strength)
        return replace(self, strength=Strength(zones / 2, cells / 2, counts))


class Response:
    """J, as products with it. A trip more adds to the counts on its route, and reroutes others.

    Args:
        loading: cells × loads, followed by any further columns of `direct`.
        direct: counts × the same, for the trips that are added.
        rerouted: counts × loads, for the trips that change their routes.
    """

    def __init__(
        self,
        state: Equilibrium,
        queues: SideConstraints,
        loading: sparse.csr_array,
        direct: sparse.csr_array,
        rerouted: sparse.csr_array,
    ) -> None:
        self._loading, self._direct, self._rerouted = loading, direct, rerouted
        index, roads = state.supernetwork.index, state.supernetwork.roads
        flow = state.flow[index.links]
        stiffer = index.vector(index.links, FLATTEST * roads.cost(flow) / (flow.mean() or 1))
        self._jacobian, self._adjoint = sensitivity_at(state, queues, False, stiffer)
        self._forward = self._adjoint
        if (self._jacobian != self._jacobian.T).nnz:
            self._forward = sensitivity_at(state, queues, True, stiffer)[1]

    def times(self, logs: Floats) -> Floats:
        added, no_delays = logs @ self._loading, np.zeros(self._forward.queue_count)
        costs = self._jacobian @ added[: self._rerouted.shape[1]]
        moved = self._forward.by_costs(costs, no_delays, roughly=True)
        return np.asarray(self._direct @ added + self._rerouted @ moved)

    def back(self, weights: Floats) -> Floats:
        return np.asarray(self._loading @ self._by_loads(sparse.csr_array(weights[None]))[0])

    def covariances(self, counts: Ints, effects: Effects) -> Floats:
        """J X Xᵀ Jᵀ of these counts, for each part."""
        by_loads = self._by_loads(selection(counts, self._direct.shape[0]))
        felt = np.flatnonzero(by_loads.any(axis=0))
        columns, loading = np.ascontiguousarray(by_loads.T[felt]), self._loading[:, felt]
        found = np.zeros((len(effects.parts), len(counts), len(counts)))
        for total, part in zip(found, effects.parts, strict=True):
            rows = sparse.csr_array(part.T @ loading)
            if len(felt) < min(rows.shape[0], CHUNK):
                total += columns.T @ ((rows.T @ rows) @ columns)
                continue
            for first in range(0, rows.shape[0], CHUNK):
                chunk = rows[first : first + CHUNK] @ columns
                total += chunk.T @ chunk
        return found

    def _by_loads(self, weights: sparse.csr_array) -> Floats:
        found, rerouted = ((weights @ rows).toarray() for rows in (self._direct, self._rerouted))
        no_delays = np.zeros((len(found), self._adjoint.queue_count))
        by_costs = self._adjoint.by_costs(rerouted, no_delays, roughly=True)
        found[:, : rerouted.shape[1]] += by_costs @ self._jacobian
        return np.asarray(found)


class Regression:
    """The counts' misfits as a linear function of the effects."""

    def __init__(
        self, response: Response, effects: Effects, blocks: list[Ints], monitor: Monitor
    ) -> None:
        self.response, self._effects, self._monitor = response, effects, monitor
        self._blocks = [(b, response.covariances(b, effects)) for b in monitor.in_time(blocks)]

    def judged(self, misfit: Floats, noise: Noise, trust: Trust, step: int) -> Trust:
        """The busiest block's sound counts give the strength, and then each count is judged."""
        rows, parts = max(self._blocks, key=lambda block: noise.value[block[0]].sum())
        # If more than a quarter look wrong, it is their errors that were taken as too small.
        odds = np.nan_to_num(trust.log_odds[rows])
        sound = np.flatnonzero(odds <= max(np.quantile(odds, 0.75), 0))
        parts, rows = parts[:, sound[:, None], sound], rows[sound]
        # Far from the fit, the counts' errors stand for the linearisation's too. That room halves
        # with each step, so that no sound count is set aside before the trips have come near.
        near, most = trust.strength, max(np.exp(MOST[-1]), 0.5**step)
        found = Strength.likeliest(parts, noise[rows], misfit[rows], near, most, self._monitor)
        return self._doubting(misfit, noise, replace(trust, strength=found))

    def _doubting(self, misfit: Floats, noise: Noise, trust: Trust) -> Trust:
        strength, log_odds, doubt = trust.strength, trust.log_odds.copy(), trust.doubt.copy()
        variance = noise.variance(strength.counts)
        for _ in range(JUDGINGS):
            share = expit(np.nan_to_num(log_odds, nan=-np.inf)).mean()
            expected = logit(np.clip(share, FEWEST_MISCODED, MOST_MISCODED))
            for rows, parts in self._blocks:
                self._monitor.require_time()
                inverse = _inverse(parts, strength, (variance + doubt)[rows])
                error = inverse @ misfit[rows] / inverse.diagonal()
                spread = np.maximum(1 / inverse.diagonal() - doubt[rows], variance[rows])
                if_sound = -(np.log(2 * np.pi * spread) + error**2 / spread) / 2
                can_be = noise.if_miscoded[rows] > 0
                new = expected + np.log(noise.if_miscoded[rows] + ~can_be) - if_sound
                new = np.where(can_be, new.clip(-CERTAIN, CERTAIN), -np.inf)
                # Half a change, or two counts that disagree would be doubted and cleared together.
                log_odds[rows] = np.nanmean([new, log_odds[rows]], axis=0)
                doubt[rows] = np.exp(log_odds[rows]) * spread
        return Trust(strength, log_odds, doubt)

    def aim(self, misfit: Floats, variance: Floats, strength: Strength) -> list[Floats]:
        """The likeliest effects. A count of infinite variance is left out."""
        scale, factors = variance**-0.5, []
        for rows, parts in self._blocks:
            scaled = np.tensordot(strength.variances, parts, 1) * np.outer(scale[rows], scale[rows])
            factors.append((rows, cho_factor(scaled + np.eye(len(rows)))))

        def effects(weights: Floats) -> list[Floats]:
            by_cells = self.response.back(scale * weights)
            parts = zip(strength.variances, self._effects.parts, strict=True)
            return [size * (by_cells @ part) for size, part in parts]

        def times(weights: Floats) -> Floats:
            self._monitor.require_time()
            return weights + scale * self.response.times(self._effects.logs(effects(weights)))

        def by_blocks(right: Floats) -> Floats:
            found = np.empty(len(right))
            for rows, factor in factors:
                found[rows] = cho_solve(factor, right[rows])
            return found

        shape = len(misfit), len(misfit)
        whole, nearly = (LinearOperator(shape, way, dtype=float) for way in (times, by_blocks))
        # The residuals are in standard deviations of the counts.
        error = STEP_ERROR * len(misfit) ** 0.5
        found, _ = cg(whole, scale * misfit, rtol=0, atol=error, maxiter=MOST_ITERATIONS, M=nearly)
        return effects(found)
