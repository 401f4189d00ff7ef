"""How an equilibrium responds to its costs, by sensitivity analysis over the routes in use.

With Z the differences between used routes, J the Jacobian of the costs and A the queues that have
formed, a change dc in costs moves the flows by Zᵀy and the queues' delays by dμ, where

    Z J Zᵀ y + Z Aᵀ dμ = -Z dc,    A Zᵀ y = 0.

One solve with the transposed matrix gives a function's derivative by every cost at once.

The bins of a spread respond in steps. For the distribution itself, its ties take the place of the
differences in price, and each adds its own stiffness to the diagonal.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres, splu

from tollset.network.arrays import Flags, Floats, Ints, members, offsets
from tollset.network.paths.differences import detours, differences, distinct, partners
from tollset.network.paths.routes import Routes
from tollset.solvers.equilibrium.ties import Loading
from tollset.solvers.master.interior_point import DENSE
from tollset.solvers.problem.side_constraints import SideConstraints
from tollset.solvers.problem.solution import Equilibrium

# The matrix is nearly dense. It is factorised as it is up to the first size; and up to the second
# unless it is larger than the number of links, on which Woodbury's identity works instead.
ALWAYS_FACTORISED, MOST_FACTORISED = 200, 4000
# Many differences are sums of others. This share of the diagonal picks one solution.
RIDGE = 1e-10

# A route with less of its pair's demand is a trace that the iterations left, and not in use.
TRACE = 1e-8
# The adjoint solve need not be more exact than the equilibrium that it differentiates.
ADJOINT_ERROR = 1e-7
# A detour of nearly constant cost counts as having this share of the median curvature.
FLAT = 0.1
# The preconditioner has a dense matrix over so many links at most, and damps by this share.
MOST_DENSE, DAMPING = 4000, 1e-5
# The inverse of its blocks has at most so many entries.
MOST_ENTRIES = 20_000_000
# Rounds of iterative refinement, for all functions at once, before GMRES takes each by itself.
REFINEMENTS = 3

# From a vector, or a matrix of columns, to the same.
Operator = Callable[[Floats], Floats]


class Sensitivity:
    """`is_exact` until an iterative solve ends short of its tolerance."""

    def __init__(
        self,
        routes: Routes,
        jacobian: sparse.csr_array,
        queues: sparse.csr_array,
        spread: Loading | None = None,
    ) -> None:
        basic, self.queue_count = partners(routes), queues.shape[0]
        used = routes.flow > TRACE * routes.graph.demand[routes.pair]
        others = np.flatnonzero(used & (basic != np.arange(len(routes))))
        others = others[distinct(routes.key[others] - routes.key[basic[others]])[0]]
        parts = detours(routes, others, routes, basic[others])
        first, _ = distinct(np.minimum(parts.key, -parts.key))
        z = differences(routes, routes, parts.spans[first])
        own = np.zeros(len(first))
        if spread:
            alike, ties = ~spread.stands_for(z), spread.ties
            z = sparse.vstack([z[alike], ties.rows], format="csr")
            own = np.append(own[alike], ties.stiffness)
        self.differences, self.is_exact, count = z, True, len(own)
        self._is_choice = routes.graph.is_choice
        self._nearly: Operator | None = None
        if not count:
            return
        held, diagonal = z @ queues.T, z.power(2) @ abs(jacobian.diagonal())
        typical = np.median(diagonal) or 1.0
        self._stiffness = diagonal + own + FLAT * typical
        of_queues = np.full(queues.shape[0], -1 / typical)
        ridge = np.append(own + RIDGE * (diagonal + typical), RIDGE * of_queues)
        choices, has_queues = routes.graph.is_choice, queues.shape[0] > 0
        moved = np.bincount(z.indices, minlength=len(choices)) > 0
        coupled = abs(jacobian).sum(axis=0) + abs(jacobian).sum(axis=1) > 0
        curved = np.flatnonzero(moved & coupled & ~choices)
        most = MOST_FACTORISED if has_queues else min(len(curved), MOST_FACTORISED)
        if count <= max(most, ALWAYS_FACTORISED):
            self._solve = _factorised(z @ jacobian.T @ z.T, held, ridge)
            return
        transposed, diagonal_part = z.T.tocsr(), sparse.diags_array(ridge)

        def times(vectors: Floats) -> Floats:
            w, delays = np.split(vectors, [count])
            rows = z @ (jacobian.T @ (transposed @ w)) + held @ delays, held.T @ w
            return np.asarray(np.concatenate(rows) + diagonal_part @ vectors)

        if not has_queues and len(curved) <= MOST_DENSE:
            damping = own + DAMPING * (diagonal + typical)
            self._nearly = _near_inverse(z, jacobian, choices, curved, damping)
        scale = sparse.diags_array(1 / np.append(own + diagonal + typical, of_queues))
        self._solve = partial(self._iterated, times, self._nearly or scale.dot)

    def _iterated(self, times: Operator, nearly: Operator, right: Floats) -> Floats:
        columns = right.reshape(len(right), -1)
        found, residual, shape = 0 * columns, columns, (len(right),) * 2
        allowed = ADJOINT_ERROR * np.linalg.norm(columns, axis=0)
        for _ in range(REFINEMENTS if self._nearly else 0):
            found += nearly(residual)
            if (np.linalg.norm(residual := columns - times(found), axis=0) <= allowed).all():
                break
        for j in np.flatnonzero(np.linalg.norm(residual, axis=0) > allowed):
            found[:, j], failure = gmres(
                LinearOperator(shape, times, dtype=float),
                columns[:, j],
                found[:, j],
                rtol=ADJOINT_ERROR,
                restart=100,
                maxiter=10,
                M=LinearOperator(shape, nearly, dtype=float),
            )
            self.is_exact &= not failure
        return found.reshape(right.shape)

    def compliance(self, costs: sparse.csr_array) -> Floats:
        """For each column of costs, the flow that it moves if each detour responds by itself."""
        if not self.differences.shape[0]:
            return np.zeros(costs.shape[1])
        return np.asarray((1 / self._stiffness) @ (self.differences @ costs).power(2))

    def towards(self, spread: Loading) -> Floats:
        """Newton's step from the bins' flows to the distribution's, along the `differences`."""
        z, ties = self.differences, spread.ties
        if not z.shape[0]:
            return np.zeros(0)
        chooses = abs(z) @ self._is_choice > 0
        right = np.append(-(z @ spread.missed_cost) * chooses, np.zeros(self.queue_count))
        right[z.shape[0] - len(ties.pair) : z.shape[0]] = ties.stiffness * ties.misplaced
        return np.asarray(self._solve(right)[: z.shape[0]])

    def steps(self, costs: sparse.csr_array) -> Floats:
        """For each row of costs, a column of the steps along the `differences` that it causes."""
        z = self.differences
        right = np.vstack([(z @ costs.T).toarray(), np.zeros((self.queue_count, costs.shape[0]))])
        return np.asarray(-self._solve(right)[: z.shape[0]])

    def by_costs(self, by_flows: Floats, by_delays: Floats, roughly: bool = False) -> Floats:
        """A function's derivatives by the costs, from those by the flows and the queues' delays.

        Several functions have a row each.
        """
        z = self.differences
        if not z.shape[0]:
            return np.zeros(by_flows.shape)
        right = np.concatenate([z @ by_flows.T, by_delays.T])
        if roughly and self._nearly:
            return np.asarray(-self._nearly(right).T @ z)
        return np.asarray(-self._solve(right)[: z.shape[0]].T @ z)


def sensitivity_at(
    state: Equilibrium, queues: SideConstraints, forward: bool = False
) -> tuple[sparse.csr_array, Sensitivity]:
    """With the costs' Jacobian. A `forward` one turns changes in costs into those in flows."""
    jacobian = state.costs.jacobian(state.flow)[:, : len(state.flow)]
    formed = queues.functions.jacobian(state.flow)[state.delays != 0]
    return jacobian, Sensitivity(
        state.routes, sparse.csr_array(jacobian.T if forward else jacobian), formed
    )


def _factorised(matrix: sparse.csr_array, held: sparse.csr_array, ridge: Floats) -> Operator:
    """The solve with the whole matrix, which has the queues' rows as a border."""
    if held.shape[1]:
        matrix = sparse.block_array([[matrix, held], [held.T, None]])
    if matrix.nnz < DENSE * len(ridge) ** 2:
        solve: Operator = splu(sparse.csc_array(matrix + sparse.diags_array(ridge))).solve
        return solve
    dense = matrix.toarray(order="F")
    dense[np.diag_indices_from(dense)] += ridge
    return partial(lu_solve, lu_factor(dense, True, check_finite=False), check_finite=False)


def _near_inverse(
    z: sparse.csr_array, jacobian: sparse.csr_array, choices: Flags, curved: Ints, damping: Floats
) -> Operator:
    """The inverse of B + Z Jᵀ Zᵀ by Woodbury's identity, with J the Jacobian on the `curved` links.

    B is what choices add, which is a block for each pair, and a little damping.
    """
    of_choices = z @ sparse.diags_array(jacobian.diagonal() * choices) @ z.T
    inverse = _block_inverse(sparse.csc_array(of_choices + sparse.diags_array(damping)))
    if not len(curved):
        return lambda v: np.asarray(inverse @ v)
    on_links, slopes = z[:, curved], jacobian[curved][:, curved].T
    spread = sparse.csr_array(inverse @ on_links)
    capacitance = (slopes @ (on_links.T @ spread)).toarray() + np.eye(len(curved))
    factor = lu_factor(capacitance, overwrite_a=True, check_finite=False)
    return lambda v: np.asarray(
        inverse @ v - spread @ lu_solve(factor, slopes @ (spread.T @ v), check_finite=False)
    )


def _block_inverse(matrix: sparse.csc_array) -> sparse.csr_array:
    """One solve gives the same column of every block. If blocks are huge, the diagonal must do."""
    block = connected_components(matrix, directed=False)[1]
    size, order = np.bincount(block), np.argsort(block, kind="stable")
    if size.max() == 1 or len(block) * size.max() > MOST_ENTRIES:
        return sparse.diags_array(1 / abs(matrix.diagonal())).tocsr()
    start, place = offsets(size), np.zeros(len(block), int)
    place[order] = np.arange(len(block)) - start[block[order]]
    solved = splu(matrix).solve(np.eye(size.max())[place])
    rows, columns = np.repeat(np.arange(len(block)), size[block]), order[members(start, block)]
    return sparse.csr_array((solved[rows, place[columns]], (rows, columns)), matrix.shape)
