"""Establish that functions are convex over a box. What cannot be established is not assumed.

The rules of composition are those of Boyd and Vandenberghe, Convex Optimization, section 3.2, with
ranges by interval arithmetic. Two more cover travel times: a product of two convex, rising,
nonnegative functions of one variable is convex, and so is the root of a sum of squares. Where the
rules fail, quadratic terms and polynomials in one variable are decided exactly by their Hessian.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tollset.network.arrays import Flags, Floats, Ints
from tollset.solvers.problem.functions import Functions, Step
from tollset.solvers.problem.tolerances import ROUNDING

# In `variable`, the marks of a node that depends on no variable or on several.
NONE, SEVERAL = -1, -2
# Eigenvalues and roots are found to this share of their size.
EIGENVALUE_ERROR = 1e4 * ROUNDING


def unproven(
    functions: Functions, lower: Floats, upper: Floats, box: tuple[Floats, Floats]
) -> Flags:
    """The rows of `lower <= functions <= upper` that are not shown to bound a convex set."""
    doubtful = np.zeros(len(functions), bool)
    if not functions.nonlinear.any():
        return doubtful
    with np.errstate(all="ignore"):
        shapes = _Shapes(functions, *box)
        for sign, limit in (1, upper), (-1, lower):
            rows = sign * functions.output
            by_rules = shapes.all_terms(rows, shapes.convex, shapes.concave)
            for k in np.flatnonzero(np.isfinite(limit) & ~by_rules):
                doubtful[k] |= not shapes.exactly_convex(rows[[k]])
    return doubtful


class _Shapes:
    """What is known of each node of the functions.

    `value`, `slope` and `curvature` are at the lower corner of the box. They count only for a
    function of one variable, and there a convex one that starts by rising rises throughout.
    """

    def __init__(self, functions: Functions, lower: Floats, upper: Floats) -> None:
        self.functions, size, count = functions, functions.size, functions.output.shape[1]
        self.low, self.high = np.ones((2, count))
        self.low[:size], self.high[:size] = lower, upper
        self.convex, self.concave = np.ones((2, count), bool)
        self.squares, self.log_convex = np.tile(np.arange(count) == size, (2, 1))
        self.variable = np.where(np.arange(count) < size, np.arange(count), NONE)
        self.degree = (np.arange(count) < size).astype(float)
        self.value, self.slope, self.curvature = np.zeros((3, count))
        self.value[: size + 1] = np.append(np.where(np.isfinite(lower), lower, 0), 1)
        self.slope[:size] = 1
        self._bounded = np.append(np.isfinite(lower), [False, False])
        self._made_by: dict[int, tuple[Step, int]] = {}
        for step in functions.steps:
            {"sum": self._sum, "prod": self._product}.get(step.name, self._composition)(step)
            nodes = step.nodes
            rising, falling = self._rising(nodes), self._from_corner(nodes) & self.concave[nodes]
            falling &= self.slope[nodes] <= 0
            self.low[nodes] = np.where(rising, self.value[nodes], self.low[nodes])
            self.high[nodes] = np.where(falling, self.value[nodes], self.high[nodes])

    def _from_corner(self, nodes: Ints) -> Flags:
        return self._bounded[self.variable[nodes]] & np.isfinite(self.value[nodes])

    def _rising(self, nodes: Ints) -> Flags:
        return self._from_corner(nodes) & self.convex[nodes] & (self.slope[nodes] >= 0)

    @staticmethod
    def all_terms(rows: sparse.csr_array, added: Flags, subtracted: Flags) -> Flags:
        """The rows whose added terms all have one property, and whose subtracted ones another."""
        return ~((rows > 0) @ ~added | (rows < 0) @ ~subtracted)

    def _sum(self, step: Step) -> None:
        nodes, terms, never = step.nodes, step.matrix, np.zeros(len(self.low), bool)
        # Some versions of SciPy share the indices, which dropping zeros would spoil.
        added, subtracted = terms.maximum(0).copy(), terms.minimum(0).copy()
        added.eliminate_zeros()
        subtracted.eliminate_zeros()
        self.low[nodes] = added @ self.low + subtracted @ self.high
        self.high[nodes] = added @ self.high + subtracted @ self.low
        self.convex[nodes] = self.all_terms(terms, self.convex, self.concave)
        self.concave[nodes] = self.all_terms(terms, self.concave, self.convex)
        for known in self.squares, self.log_convex:
            known[nodes] = self.all_terms(terms, known, never)
        for figure in self.value, self.slope, self.curvature:
            figure[nodes] = terms @ figure
        entries = terms.tocoo()
        np.maximum.at(self.degree, nodes[entries.row], self.degree[entries.col])
        varies = self.variable[entries.col] != NONE
        rows, variable = entries.row[varies], self.variable[entries.col[varies]]
        self.variable[nodes[rows]] = variable
        self.variable[nodes[rows[self.variable[nodes[rows]] != variable]]] = SEVERAL

    def _product(self, step: Step) -> None:
        nodes, (u, v), value, slope = step.nodes, step.arguments, self.value, self.slope
        corners = [a[u] * b[v] for a in (self.low, self.high) for b in (self.low, self.high)]
        corners = np.where(np.isnan(corners), 0, corners).tolist()
        self.low[nodes], self.high[nodes] = np.min(corners, axis=0), np.max(corners, axis=0)
        same = self.variable[u] == self.variable[v]
        self.variable[nodes] = np.where(same, self.variable[u], SEVERAL)
        self.degree[nodes] = self.degree[u] + self.degree[v]
        self.squares[nodes] = (u == v) & self.convex[u] & self.concave[u]
        growing = self._rising(u) & self._rising(v) & (self.low[u] >= 0) & (self.low[v] >= 0)
        self.convex[nodes], self.concave[nodes] = (same & growing) | self.squares[nodes], False
        value[nodes], slope[nodes] = value[u] * value[v], slope[u] * value[v] + value[u] * slope[v]
        self.curvature[nodes] = (
            self.curvature[u] * value[v] + 2 * slope[u] * slope[v] + value[u] * self.curvature[v]
        )

    def _composition(self, step: Step) -> None:
        nodes, (u,), operation = step.nodes, step.arguments, step.operation
        assert operation is not None
        name, power = ("power", 0.5) if step.name == "sqrt" else (step.name, step.parameter)
        low, high = self.low[u], self.high[u]
        convex, concave, rises, falls = _outer_shape(name, power, low, high)
        inner_convex, inner_concave = self.convex[u], self.concave[u]
        affine = inner_convex & inner_concave
        self.convex[nodes] = convex & (affine | (rises & inner_convex) | (falls & inner_concave))
        self.concave[nodes] = concave & (affine | (rises & inner_concave) | (falls & inner_convex))

        value, slope, curvature = self.value[u], self.slope[u], self.curvature[u]
        whole = (name == "power") & (np.asarray(power) > 0) & (np.asarray(power) % 1 == 0)
        if name == "power":
            parabola = (self.degree[u] == 2) & (self.variable[u] >= 0) & (curvature > 0)
            never_negative = parabola & (2 * value * curvature >= slope**2)
            self.convex[nodes] |= (power >= 0.5) & (self.squares[u] | never_negative)
            self.squares[nodes] = (power == 2) & affine
            # Powers are defined from zero on, unless they are whole.
            low = np.where(power % 1 == 0, low, np.maximum(low, 0))
        elif name.startswith("log"):
            self.convex[nodes] |= self.log_convex[u]
            low = np.maximum(low, 0)
        self.log_convex[nodes] = (name == "exp") & inner_convex
        self.degree[nodes] = np.where(whole, self.degree[u] * power, np.inf)
        self.variable[nodes] = self.variable[u]

        ends = np.array([operation.value(end, step.parameter) for end in (low + 0.0, high)])
        valley = operation.value(0 * value, step.parameter)
        monotone = (rises | falls) & ~np.isnan(ends).any(axis=0)
        has_valley = convex & np.isfinite(valley) & (whole | (name == "cosh"))
        self.low[nodes] = np.where(
            monotone, ends.min(axis=0), np.where(has_valley, valley, -np.inf)
        )
        self.high[nodes] = np.where(monotone, ends.max(axis=0), np.inf)
        (first,), second = (f(value, step.parameter) for f in (operation.first, operation.second))
        self.value[nodes], self.slope[nodes] = operation.value(value, step.parameter), first * slope
        self.curvature[nodes] = second * slope**2 + first * curvature

    def exactly_convex(self, row: sparse.csr_array) -> bool:
        """Whether the quadratic terms, with the least curvature of each polynomial, are convex."""
        nodes, weights = row.indices, row.data
        quadratic = self.degree[nodes] <= 2
        polynomial = ~quadratic & np.isfinite(self.degree[nodes]) & (self.variable[nodes] >= 0)
        by_rules = np.where(weights > 0, self.convex[nodes], self.concave[nodes])
        if not (quadratic | polynomial | by_rules).all():
            return False
        size = self.functions.size
        by_variable: dict[int, Any] = {}
        for node, weight in zip(nodes[polynomial].tolist(), weights[polynomial], strict=True):
            j = int(self.variable[node])
            by_variable[j] = by_variable.get(j, 0) + weight * self._polynomial(node)
        least = np.zeros(size)
        for j, terms in by_variable.items():
            least[j] = _least(terms.deriv(2), self.low[j], self.high[j])
        kept = sparse.csr_array((weights * quadratic, nodes, row.indptr), shape=row.shape)
        hessian = self.functions.with_output(kept).hessian(np.ones(size), np.ones(1))
        if not (np.isfinite(least).all() and np.isfinite(hessian.data).all()):
            return False
        error = EIGENVALUE_ERROR * (abs(least) + abs(hessian.diagonal()))
        return is_semidefinite(sparse.csr_array(hessian + sparse.diags_array(least + error)))

    def _polynomial(self, node: int) -> Any:
        if node <= self.functions.size:
            return Polynomial([1] if node == self.functions.size else [0, 1])
        if not self._made_by:
            steps = self.functions.steps
            self._made_by = {n: (s, i) for s in steps for i, n in enumerate(s.nodes.tolist())}
        step, i = self._made_by[node]
        if step.operation is None:
            span = slice(*step.matrix.indptr[i : i + 2])
            terms = zip(step.matrix.indices[span].tolist(), step.matrix.data[span], strict=True)
            return sum((weight * self._polynomial(term) for term, weight in terms), Polynomial([0]))
        first, *others = (self._polynomial(int(argument[i])) for argument in step.arguments)
        return first * others[0] if others else first ** int(step.parameter[i])


def _outer_shape(name: str, power: Any, low: Floats, high: Floats) -> tuple[Flags, ...]:
    """Whether a function is convex, concave, rising and falling between these arguments."""
    right, left = low >= 0, high <= 0
    always, never = np.ones(len(low), bool), np.zeros(len(low), bool)
    if name == "power":
        even = (power % 2 == 0) & (power > 0)
        odd = (power % 2 == 1) & (power > 0)
        root = (power > 0) & (power < 1)
        rises = root | odd | (right & (power > 0))
        falls = (even & left) | (right & (power < 0))
        return even | (right & ~root), root | (odd & left), rises, falls
    return {
        "exp": (always, never, always, never),
        "log": (never, always, always, never),
        "log10": (never, always, always, never),
        "cosh": (always, never, right, left),
        "sinh": (right, left, always, never),
        "tanh": (left, right, always, never),
        "atan": (left, right, always, never),
    }.get(name, (never,) * 4)


def _least(polynomial: Any, low: float, high: float) -> float:
    """A polynomial's least value on an interval, which may be unbounded."""
    polynomial = polynomial.trim()
    degree, lead = polynomial.degree(), polynomial.coef[-1]
    if degree and ((high == np.inf and lead < 0) or (low == -np.inf and lead * (-1) ** degree < 0)):
        return -np.inf
    points = np.clip(np.append(polynomial.deriv().roots().real, [low, high, 0]), low, high)
    points = points[np.isfinite(points)]
    error = EIGENVALUE_ERROR * Polynomial(abs(polynomial.coef))(abs(points))
    return float((polynomial(points) + error).min())


def is_semidefinite(matrix: sparse.csr_array) -> bool:
    """By the eigenvalues of each block, at a unit diagonal so that no variable's unit matters."""
    matrix.eliminate_zeros()
    diagonal = matrix.diagonal()
    if (diagonal[np.diff(matrix.indptr) > 0] <= 0).any():
        return False
    if matrix.nnz == np.count_nonzero(diagonal):
        return True
    _, label = connected_components(abs(matrix), directed=False)
    for block in np.flatnonzero(np.bincount(label) > 1):
        inside = np.flatnonzero(label == block)
        scaled = matrix[inside][:, inside].toarray() / np.sqrt(np.outer(*[diagonal[inside]] * 2))
        if np.linalg.eigvalsh(scaled)[0] < -EIGENVALUE_ERROR:
            return False
    return True
