"""The free prices: what is left of a decision once its linear equalities are eliminated.

One price for a cordon of twenty links is then one variable, however its equalities are written.
Gaussian elimination drops those that depend on others, which an optimiser would stumble over.
With integers the rules are a mixed-integer set, in which a MIP finds the nearest point to a wish.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tollset.network.arrays import Flags, Floats, Ints, totals
from tollset.solvers.backends.arrays import linear_program, quadratic_program
from tollset.solvers.bilevel.problem import Box, LeaderProblem
from tollset.solvers.bilevel.response import Response
from tollset.solvers.problem.functions import Terms
from tollset.solvers.problem.side_constraints import row_norms
from tollset.solvers.problem.tolerances import ROUNDING, SOLVER

# Bounds pass along a chain of rows one row a round, and real policies have short chains.
MOST_ROUNDS = 20
# The nearest point only starts a search, so its MIP may stop this far from the best.
ROUGH = 0.01
# A coefficient that cancels to this share of its terms is zero.
CANCELLED = 1e-10
# A pivot is at least this share of its row's largest coefficient.
PIVOT = 1e-6
# A toll that moves no one yet is scaled as if it moved this share of what the average one does.
STIFF = 0.3
# The key of the constant in a sum of variables.
ONE = -1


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
            mip_feasibility_tolerance=SOLVER,
        )
        return None if found.x is None else found.x[:size]


def _room(limit: Floats) -> Floats:
    return SOLVER * np.maximum(abs(np.where(np.isfinite(limit), limit, 0)), 1e-3)


def _branches(lower: Floats, upper: Floats, j: int) -> Iterator[tuple[Floats, Floats]]:
    """Variable j below its upper bound, and at it."""
    below, at = upper.copy(), lower.copy()
    below[j], at[j] = upper[j] - 1, upper[j]
    yield from ((lower, below), (at, upper))


@dataclass(frozen=True, eq=False)
class Prices:
    """decision = offset + matrix @ x, with lower <= x <= upper and least <= rows @ x <= most.

    x is scaled so that a step of 1 is a typical one. `soft` flags the problem's other rules, which
    are not linear in the decision, and `kept` the variables that x stands for.
    """

    box: Box
    kept: Ints
    offset: Floats
    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    rows: sparse.csr_array
    least: Floats
    most: Floats
    soft: Flags
    weight: Floats

    @classmethod
    def of(cls, rules: LinearRules, box: Box, base: Response) -> Self:
        """If the equalities cannot hold, no price is free and the decision is the base's."""
        free, binding = box.free, box.binding[rules.of_rules]
        if not len(free):
            return cls._none(box, box.lower)
        offset = np.where(box.lower < box.upper, 0, box.lower)
        rows = sparse.csr_array(rules.matrix)[binding]
        least, most = (side[binding] - rows @ offset for side in (rules.lower, rules.upper))
        equal = least == most
        if (sums := _eliminated(rows[equal][:, free], least[equal])) is None:
            return cls._none(box, base.decision)
        kept = np.setdiff1d(np.arange(len(free)), list(sums))
        entries = [(j, j, 1.0) for j in kept.tolist()]
        for j, terms in sums.items():
            offset[free[j]] = terms.pop(ONE, 0.0)
            entries += [(j, k, weight) for k, weight in terms.items()]
        row, column, data = np.array(entries).reshape(-1, 3).T
        places = free[row.astype(int)], np.searchsorted(kept, column)
        matrix = sparse.csr_array((data, places), (len(offset), len(kept)))
        weight = _weights(base, free)
        felt = sparse.csr_array(matrix.T @ sparse.diags_array(weight * base.problem.acts))
        felt = row_norms(felt, empty=0)
        unit = 1 / np.where(felt > 0, felt, 1 / base.problem.unit[free[kept]])
        matrix, gone = sparse.csr_array(matrix @ sparse.diags_array(unit)), free[list(sums)]
        # The bounds of the eliminated variables become rows, and rows on one price become bounds.
        moved = rows[~equal] @ np.where(box.lower < box.upper, offset, 0)
        least = np.append(least[~equal] - moved, (box.lower - offset)[gone])
        most = np.append(most[~equal] - moved, (box.upper - offset)[gone])
        rows = sparse.vstack([rows[~equal] @ matrix, matrix[gone]], format="csr")
        rows.eliminate_zeros()
        lower, upper = box.lower[free[kept]] / unit, box.upper[free[kept]] / unit
        single = np.diff(rows.indptr) == 1
        ends = np.sort([side[single] / rows[single].data for side in (least, most)], axis=0)
        np.maximum.at(lower, rows[single].indices, ends[0])
        np.minimum.at(upper, rows[single].indices, ends[1])
        general = (np.diff(rows.indptr) > 1) & (np.isfinite(least) | np.isfinite(most))
        limits = rows[general], least[general], most[general], box.binding & ~rules.of_rules
        return cls(
            box, free[kept], offset, matrix, np.minimum(lower, upper), upper, *limits, weight
        )

    @classmethod
    def _none(cls, box: Box, decision: Floats) -> Self:
        none = np.zeros(0)
        matrix = sparse.csr_array((len(decision), 0))
        rows = sparse.csr_array((0, 0))
        return cls(
            box, none.astype(int), decision, matrix, none, none, rows, none, none, box.binding, none
        )

    def __len__(self) -> int:
        return len(self.kept)

    def decision(self, x: Floats) -> Floats:
        """Rounding takes no variable off a bound, or past it."""
        found, box = self.offset + self.matrix @ x, self.box
        for side in box.lower, box.upper:
            found = np.where(abs(found - side) <= ROUNDING * abs(found), side, found)
        return np.clip(found, box.lower, box.upper)

    def of_decision(self, decision: Floats) -> Floats:
        """The prices of a decision that keeps the equalities."""
        return np.asarray(decision[self.kept] / self.matrix[self.kept].diagonal())

    def nearest(self, decision: Floats) -> Floats | None:
        """The permitted prices that come nearest to any decision."""
        x = self.of_decision(decision)
        if not np.allclose(self.offset + self.matrix @ x, decision, rtol=CANCELLED, atol=0):
            scaled = sparse.csr_array(sparse.diags_array(self.weight) @ self.matrix)
            wish = self.weight * (decision - self.offset)
            x = np.atleast_1d(spsolve(sparse.csc_array(scaled.T @ scaled), wish @ scaled))
        return self.projected(x)

    def projected(self, x: Floats) -> Floats | None:
        if self.permits(clipped := np.clip(x, self.lower, self.upper)):
            return clipped
        rows = self.rows, self.least, self.most
        found = quadratic_program(sparse.eye_array(len(x)), -x, *rows, self.lower, self.upper)
        return found and found[0]

    def permits(self, x: Floats) -> bool:
        values = self.rows @ x
        off = abs(values - np.clip(values, self.least, self.most))
        return bool((off <= SOLVER * (abs(self.rows) @ np.maximum(abs(x), 1))).all())


def _weights(base: Response, free: Ints) -> Floats:
    """One over each variable's typical step. One that only serves the rules hardly counts.

    Tolls that move much traffic go in small steps, so that the objective curves alike in all.
    """
    problem, weight = base.problem, 1 / base.problem.unit
    tolls = free[problem.is_toll[free]] - len(problem.names)
    if len(tolls) > 1 and (usual := base.compliance[tolls].mean()):
        weight[problem.is_toll] *= np.sqrt(
            (base.compliance + STIFF * usual) / ((1 + STIFF) * usual)
        )
    return np.where(problem.acts, weight, PIVOT * weight)


def _eliminated(rows: sparse.csr_array, values: Floats) -> dict[int, Terms] | None:
    """Some variables as sums of the others, so that rows @ x = values. The last ones go first."""
    sums, users = dict[int, Terms](), defaultdict[int, set[int]](set)
    for i, value in enumerate(values.tolist()):
        row = slice(*rows.indptr[i : i + 2])
        stated = dict(zip(rows.indices[row].tolist(), rows.data[row].tolist(), strict=True))
        terms = _substituted(stated | {ONE: -value}, sums)
        if not (sizes := {j: abs(weight) for j, weight in terms.items() if j != ONE}):
            if abs(terms.get(ONE, 0)) > SOLVER:
                return None
            continue
        enough = PIVOT * max(sizes.values())
        factor = -terms.pop(pivot := max(j for j, size in sizes.items() if size >= enough))
        new = {pivot: {j: weight / factor for j, weight in terms.items()}}
        changed = new | {j: _substituted(sums[j], new) for j in users.pop(pivot, ())}
        for j in terms:
            users[j].update(changed)
        sums |= changed
    return sums


def _substituted(terms: Terms, sums: Mapping[int, Terms]) -> Terms:
    found, size = defaultdict[int, float](float), defaultdict[int, float](float)
    for j, weight in terms.items():
        for k, factor in sums.get(j, {j: 1.0}).items():
            found[k] += weight * factor
            size[k] += abs(weight * factor)
    return {k: weight for k, weight in found.items() if abs(weight) > CANCELLED * size[k]}
