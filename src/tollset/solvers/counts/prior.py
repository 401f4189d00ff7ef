"""How a prior matrix is likely to be wrong, and how far the counts say that it is.

The log of each cell's error is a sum of independent normal effects: one for all trips, and one each
for the cell's period and class, its length, its origin, its destination and the cell itself. With J
the derivatives of the counts by those logs and R the counts' own variances, the counts then have
the covariance K = Σ_k σ_k² J X_k X_kᵀ Jᵀ + R. The σ_k and R are those that best predict each count
from all the others, which has a closed form (Rasmussen and Williams 2006, section 5.4.2).
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from tollset.network.arrays import Floats, Ints, inner, selection

# The standard deviation of the effects on all trips, and on those of a period or class.
LEVEL = 0.3
# What is expected of the effects of zones, of those of cells and of a count's error as a share of
# it; and the least and the most of each. A few counts cannot tell, and then the first decides.
USUAL, LEAST, MOST = np.log([[0.2, 0.2, 0.03], [0.01, 0.01, 0.005], [2, 2, 0.08]])
# So many cells' derivatives are held at once.
CHUNK = 8192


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
