"""The leader's linear rules as a mixed-integer set: its points, and the nearest one to a wish."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tollset.network.arrays import Flags, Floats, Ints, totals
from tollset.solvers.backends.arrays import linear_program
from tollset.solvers.bilevel.problem import Box, LeaderProblem
from tollset.solvers.problem.tolerances import SOLVER

# Bounds pass along a chain of rows one row a round, and real policies have short chains.
MOST_ROUNDS = 20
# The nearest point only starts a search, so its MIP may stop this far from the best.
ROUGH = 0.01


@dataclass(frozen=True, eq=False)
class LinearRules:
    """lower <= matrix @ decision <= upper. `of_rules` flags these rows among all the rules."""

    problem: LeaderProblem
    matrix: sparse.coo_array
    lower: Floats
    upper: Floats
    of_rules: Flags

    @classmethod
    def of(cls, problem: LeaderProblem) -> "LinearRules":
        rules, loads = problem.rules, problem.costs.supernetwork.graph.load_count
        origin, pattern = np.zeros(rules.functions.size), rules.functions.jacobian(None)
        linear = ~rules.functions.nonlinear & (np.diff(pattern[:, :loads].indptr) == 0)
        matrix = rules.functions.jacobian(origin + 1)[linear][:, loads:]
        matrix.eliminate_zeros()
        constant = rules.functions.values(origin)[linear]
        limits = rules.lower[linear] - constant, rules.upper[linear] - constant
        return cls(problem, matrix.tocoo(), *limits, linear)

    def with_all_sites_open(self) -> "LinearRules":
        """Opening a site only permits a toll, so sets that could hold more need not be tried."""
        rules, matrix, lower = self, self.matrix, self.lower.copy()
        rows_of = np.bincount(matrix.col, minlength=matrix.shape[1])
        for sites, rows in self.problem.site_choices:
            # Its own rows must be all that uses them: one to count them, and two for each toll.
            if rows_of[sites].sum() == rows:
                own = np.bincount(matrix.row, np.isin(matrix.col, sites), len(lower))
                for row in np.flatnonzero(own == np.bincount(matrix.row, minlength=len(lower))):
                    fixed = self.problem.upper[sites].sum()
                    lower[row] = min(np.floor(self.upper[row] + SOLVER), fixed)
        return replace(rules, lower=lower)

    def _least(self, sign: int, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """For each row times the sign: its least value, and for each entry, that of the others."""
        (row, column), weight, count = self.matrix.coords, sign * self.matrix.data, len(self.lower)
        term = weight * np.where(weight > 0, lower[column], upper[column])
        endless = np.isinf(term)
        term[endless] = 0
        total, unbounded = totals(row, term, count), np.bincount(row, endless, count)
        others = np.where(unbounded[row] > endless, -np.inf, total[row] - term)
        return np.where(unbounded > 0, -np.inf, total), others

    def tightened(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """The bounds that the rows imply (Savelsbergh 1994), or None if they cannot hold."""
        (row, column), whole = self.matrix.coords, self.problem.integer
        for _ in range(MOST_ROUNDS):
            low, high = lower.copy(), upper.copy()
            for sign, limit in (1, self.upper), (-1, -self.lower):
                least, others = self._least(sign, lower, upper)
                if (least > limit + _room(limit)).any():
                    return None
                weight = sign * self.matrix.data
                bound = (limit[row] - others) / weight
                np.minimum.at(high, column[weight > 0], bound[weight > 0])
                np.maximum.at(low, column[weight < 0], bound[weight < 0])
            low[whole], high[whole] = np.ceil(low[whole] - SOLVER), np.floor(high[whole] + SOLVER)
            if (low > high + _room(high)).any():
                return None
            # A gain that is only rounding would blur a bound that is exact.
            raised, lowered = low > lower + _room(lower), high < upper - _room(upper)
            if not raised.any() and not lowered.any():
                break
            lower, upper = np.where(raised, low, lower), np.where(lowered, high, upper)
            lower = np.minimum(lower, upper)
        return lower + 0.0, np.where(upper - lower <= _room(lower), lower, upper) + 0.0

    def box(self, decision: Floats) -> Box | None:
        """What is left to choose once the integer variables are as in this decision."""
        problem, whole = self.problem, self.problem.integer
        sides = (
            np.where(whole, np.round(decision), side) for side in (problem.lower, problem.upper)
        )
        if (found := self.tightened(*sides)) is None:
            return None
        least, most = self._least(1, *found)[0], -self._least(-1, *found)[0]
        implied = (least >= self.lower - _room(self.lower)) & (
            most <= self.upper + _room(self.upper)
        )
        binding = ~self.of_rules
        binding[self.of_rules] = ~implied
        return Box(*found, binding)

    def choices(self, most: int) -> list[Floats] | None:
        """Every permitted value of the integer variables, or None if there are more than `most`."""
        whole: Ints = np.flatnonzero(self.problem.integer)
        found, waiting = list[Floats](), [(self.problem.lower, self.problem.upper)]
        # Dead ends count too, so that a hard puzzle cannot hold up the search.
        for _ in range(4 * most + len(whole)):
            if not waiting or len(found) > most:
                break
            if (bounds := self.tightened(*waiting.pop())) is None:
                continue
            if (bounds[1][whole] - bounds[0][whole] > most).any():
                return None
            if len(undecided := whole[bounds[0][whole] < bounds[1][whole]]):
                waiting += _branches(*bounds, undecided[0])
            else:
                found.append(np.clip(0, *bounds))
        return None if waiting or len(found) > most else found

    def nearest(
        self, wish: Floats, weight: Floats, seconds: float, forced: dict[int, tuple[float, float]]
    ) -> Floats | None:
        """The permitted decision of least Σ weight |decision - wish|, within `forced` bounds."""
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        for j, (low, high) in forced.items():
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        if (lower > upper).any():
            return None
        # A variable whose wish lies at a bound needs no further one for its distance.
        wish, size = np.clip(wish, lower, upper), len(wish)
        inner = np.flatnonzero((wish > lower) & (wish < upper) & (weight > 0))
        slope = np.where(wish <= lower, weight, np.where(wish >= upper, -weight, 0))
        own, distance = sparse.eye_array(size, format="csr")[inner], sparse.eye_array(len(inner))
        rows = sparse.block_array(
            [[self.matrix, None], [own, distance], [-own, distance]], format="csr"
        )
        none = np.full(len(inner), np.inf)
        found = linear_program(
            np.append(slope, weight[inner]) / (weight.max() or 1),
            rows,
            np.concatenate([self.lower, wish[inner], -wish[inner]]),
            np.concatenate([self.upper, none, none]),
            np.append(lower, np.zeros(len(inner))),
            np.append(upper, none),
            np.append(self.problem.integer, np.zeros(len(inner), bool)),
            time_limit=float(seconds),
            mip_rel_gap=ROUGH,
        )
        return None if found.x is None else found.x[:size]


def _room(limit: Floats) -> Floats:
    return SOLVER * np.maximum(abs(np.where(np.isfinite(limit), limit, 0)), 1e-3)


def _branches(lower: Floats, upper: Floats, j: int) -> Iterator[tuple[Floats, Floats]]:
    """Variable j below its upper bound, and at it."""
    below, at = upper.copy(), lower.copy()
    below[j], at[j] = upper[j] - 1, upper[j]
    yield from ((lower, below), (at, upper))
