"""How an equilibrium responds to its costs, by sensitivity analysis over the routes in use.

With Z the differences between used routes, J the Jacobian of the costs and A the queues that have
formed, a change dc in costs moves the flows by Zᵀy and the queues' delays by dμ, where

    Z J Zᵀ y + Z Aᵀ dμ = -Z dc,    A Zᵀ y = 0.

One solve with the transposed matrix gives a function's derivative by every cost at once.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, gmres, splu

from tollset.network.arrays import Flags, Floats
from tollset.network.paths.differences import detours, differences, distinct, partners
from tollset.network.paths.routes import Routes

MOST_FACTORISED = 4000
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


class Sensitivity:
    """`is_exact` until an iterative solve ends short of its tolerance."""

    def __init__(
        self, routes: Routes, jacobian: sparse.csr_array, queues: sparse.csr_array
    ) -> None:
        basic = partners(routes)
        used = routes.flow > TRACE * routes.graph.demand[routes.pair]
        others = np.flatnonzero(used & (basic != np.arange(len(routes))))
        parts = detours(routes, others, routes, basic[others])
        first, _ = distinct(np.minimum(parts.key, -parts.key))
        z = self._differences = differences(routes, routes, parts.spans[first])
        self._nearly: LinearOperator | None = None
        self.is_exact = True
        if not len(first):
            return
        held, diagonal = z @ queues.T, z.power(2) @ abs(jacobian.diagonal())
        typical = np.median(diagonal) or 1.0
        self._stiffness = diagonal + FLAT * typical
        ridge = RIDGE * np.append(diagonal + typical, np.full(queues.shape[0], -1 / typical))
        if len(first) <= MOST_FACTORISED:
            matrix = sparse.block_array([[z @ jacobian.T @ z.T, held], [held.T, None]])
            self._solve = splu(sparse.csc_array(matrix + sparse.diags_array(ridge))).solve
            return

        def times(vector: Floats) -> Floats:
            w, delays = np.split(vector, [len(first)])
            return np.append(z @ ((w @ z) @ jacobian) + held @ delays, w @ held) + ridge * vector

        operator = LinearOperator((len(ridge),) * 2, times)
        scale = sparse.diags_array(RIDGE / ridge)
        if not queues.shape[0]:
            choices = routes.graph.is_choice
            self._nearly = _near_inverse(z, jacobian.diagonal(), choices, diagonal + typical)

        def iterated(right: Floats) -> Floats:
            found, failure = gmres(
                operator,
                right,
                rtol=ADJOINT_ERROR,
                restart=100,
                maxiter=10,
                M=self._nearly or scale,
            )
            self.is_exact &= not failure
            return found

        self._solve = lambda right: np.apply_along_axis(iterated, 0, right)

    def compliance(self, costs: sparse.csr_array) -> Floats:
        """For each column of costs, the flow that it moves if each detour responds by itself."""
        if not self._differences.shape[0]:
            return np.zeros(costs.shape[1])
        return np.asarray((1 / self._stiffness) @ (self._differences @ costs).power(2))

    def by_costs(self, by_flows: Floats, by_delays: Floats, roughly: bool = False) -> Floats:
        """A function's derivatives by the costs, from those by the flows and the queues' delays.

        Several functions have a row each.
        """
        z = self._differences
        if not z.shape[0]:
            return np.zeros(by_flows.shape)
        right = np.concatenate([z @ by_flows.T, by_delays.T])
        if roughly and self._nearly:
            return np.asarray(-np.apply_along_axis(self._nearly, 0, right).T @ z)
        return np.asarray(-self._solve(right)[: z.shape[0]].T @ z)


def _near_inverse(
    z: sparse.csr_array, slope: Floats, choices: Flags, stiffness: Floats
) -> LinearOperator | None:
    """The inverse of D + Z S Zᵀ by Woodbury's identity, with S the slopes of the links' costs.

    D is the diagonal that choices add, and a little damping. None if the links are too many.
    """
    moved = np.bincount(z.indices, minlength=len(slope)) > 0
    curved = np.flatnonzero((slope > 0) & ~choices & moved)
    if len(curved) > MOST_DENSE:
        return None
    inverse = 1 / (z.power(2) @ abs(slope * choices) + DAMPING * stiffness)
    root = sparse.csr_array(z[:, curved] @ sparse.diags_array(np.sqrt(slope[curved])))
    scaled = sparse.csr_array(sparse.diags_array(inverse) @ root)
    factor = cho_factor((root.T @ scaled).toarray() + np.eye(len(curved)), check_finite=False)
    return LinearOperator(
        (len(inverse),) * 2,
        lambda v: inverse * v - scaled @ cho_solve(factor, v @ scaled, check_finite=False),
        dtype=float,
    )
